/*
 * Policy: which stream a block joins, which home a stream opens its next segment on, and which
 * segment to clean. Time is `state.clock`, the count of blocks that users have written.
 */
#ifndef HINTFS_LOG_PLACEMENT_H
#define HINTFS_LOG_PLACEMENT_H

#include "log/log.h"

/* For a user's write. `replaced` is the address of the data that it overwrites, or 0. */
enum stream_id placement_for_write(const struct log *log, const struct state *state,
				   enum temperature temperature, uint64_t replaced);
/* For a block that the cleaner moves out of `victim`. */
enum stream_id placement_for_survivor(const struct log *log, const struct segment *victim,
				      enum temperature temperature);
/* Learns how long hot data lives from a segment that has just been emptied. */
void placement_observe(const struct segment *segment, struct state *state);

/* NULL if no home has a segment ready. */
struct home *placement_home(struct log *log, enum stream_id stream);

/* The homes that hold the cold stream, or those that hold the rest. */
enum tier {
	TIER_ALL,
	TIER_HOT,
	TIER_COLD,
};

bool home_in_tier(const struct log *log, uint32_t home, enum tier tier);

struct victim_query {
	enum tier tier;
	uint32_t max_live_percent;
	bool greedy;		   /* the least live wins, whatever its age and its neighbours */
	bool migrating;		   /* leave out data that is marked hot, */
	uint64_t written_before_s; /* and data newer than this */
};

/* A full data segment whose contents are committed, so that the cleaner can work on it. */
bool segment_is_cleanable(const struct log *log, const struct segment *segment);
/* The best match by cost and benefit, or NULL. */
struct segment *placement_victim(const struct log *log, const struct state *state,
				 const struct victim_query *query);

#endif
