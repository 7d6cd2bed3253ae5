/* The table of segments: finding, allocating and releasing them, and counting what is live. */
#ifndef HINTFS_LOG_SEGMENT_H
#define HINTFS_LOG_SEGMENT_H

#include "log/log.h"

#define SEGMENTS_PER_PAGE 256

int segment_table_grow(struct log *log, uint32_t index);
void segment_table_destroy(struct log *log);

static inline struct segment *home_segment(const struct home *home, uint32_t index)
{
	return &home->pages.items[index / SEGMENTS_PER_PAGE][index % SEGMENTS_PER_PAGE];
}

/* `address` must be valid. */
static inline struct segment *segment_at(const struct log *log, uint64_t address)
{
	const struct home *home = &log->homes[address_home(address)];

	return home_segment(home, (uint32_t)(address_block(address) / home->segment_blocks));
}

static inline uint32_t segment_blocks(const struct log *log, const struct segment *segment)
{
	return log->homes[segment->home].segment_blocks;
}

static inline uint64_t segment_address(const struct log *log, const struct segment *segment)
{
	return address_make(segment->home, (uint64_t)segment->index * segment_blocks(log, segment));
}

static inline bool segment_in_use(const struct segment *segment)
{
	return segment->state == SEGMENT_OPEN || segment->state == SEGMENT_FULL;
}

/* Steps through all segments of the volume. Start from NULL; NULL is the end. */
struct segment *segment_next(const struct log *log, const struct segment *segment);

/* The indexes [first, end) of the segments that share a deallocate unit with this one. */
struct group {
	uint32_t first;
	uint32_t end;
};

struct group segment_group(const struct home *home, uint32_t index);

/* Blocks in segments that can be allocated, at once or when their deallocation ends. */
uint64_t log_free_blocks(const struct log *log);
/* Segments that can be allocated at once. */
uint32_t log_ready_segments(const struct log *log);

/* Opens a segment for `stream` on the home that suits it best. NULL if none is ready. */
struct segment *segment_allocate(struct log *log, enum stream_id stream);
/* Takes one particular free segment, as FULL. For recovery and repair. */
void segment_claim(struct log *log, struct segment *segment, enum stream_id stream);
/* Changes the count of live blocks. */
void segment_account(struct log *log, struct segment *segment, int64_t blocks);
void segment_mark_dirty(struct log *log, struct segment *segment);
/* Asks for the segment to be emptied soon, because one of its copies is damaged. */
void segment_evacuate(struct log *log, struct segment *segment);

/* Gives up a segment with nothing live. It is free once the open commit is durable. */
void segment_release(struct log *log, struct segment *segment);
/* Frees the released segments that have become safe to reuse. */
void log_recycle(struct log *log);
/* Whether a released segment waits for nothing but the end of a read. */
bool log_has_pinned_release(const struct log *log);

/* A pinned segment keeps its contents, even after it is released. */
void segment_pin(struct segment *segment);
void segment_unpin(struct log *log, struct segment *segment);

void segment_encode(const struct segment *segment, struct disk_segment *disk);
/* Claims the segment that a valid ITEM_SEGMENT describes. -EUCLEAN if it is not free. */
int segment_load(struct log *log, const struct item *item);

#endif
