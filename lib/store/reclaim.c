#include "store/reclaim.h"

#include "log/append.h"
#include "log/placement.h"
#include "log/segment.h"
#include "store/checkpoint.h"
#include "store/cleaner.h"
#include "store/commit.h"
#include "store/space.h"
#include "store/tiers.h"

/* After this many steps that bring no more headroom than before, cleaning is going in circles. */
#define FUTILE_STEPS 256
#define IDLE_NS (5 * NS_PER_S)
#define IDLE_LIVE_PERCENT 25
#define EAGER_LIVE_PERCENT 90
#define BURST_SEGMENTS 3

struct reclaimer {
	struct store *store;
	uint64_t activity; /* the store's, when the next two were last reset */
	uint64_t best_blocks;
	uint32_t futile_steps;
	bool in_burst;
};

/* Releases every data segment that has nothing live left. */
static int retire_dead(struct store *store)
{
	struct log *log = &store->log;
	int result = DID_NOTHING;
	bool more = false;

	if (!log->has_dead)
		return DID_NOTHING;
	log->has_dead = false;
	for (struct segment *segment = NULL;
	     result >= 0 && (segment = segment_next(log, segment));) {
		if (segment->state != SEGMENT_FULL || !stream_has_data(segment->stream) ||
		    segment->live_blocks || segment->stuck)
			continue;
		if (segment_is_cleanable(log, segment)) {
			result = cleaner_step(store, segment, false);
			loop_yield(log->loop);
		}
		more |= segment->state == SEGMENT_FULL;
	}
	log->has_dead |= more || result < 0;
	return result;
}

static int evacuate_one(struct store *store, struct segment *segment)
{
	if (!stream_has_data(segment->stream)) {
		/* A checkpoint leaves the journal's open segment in use, but none of its records.
		 */
		if (segment->stream == STREAM_JOURNAL)
			segment->evacuate = false;
		return store_checkpoint(store, CHECKPOINT_PLAIN) ?: DID_SOMETHING;
	}
	if (segment->state == SEGMENT_OPEN)
		log_close_segment(&store->log, segment->stream);
	if (segment->commit > store->log.durable_commit)
		return store_force_commit(store) ?: DID_SOMETHING;
	return cleaner_step(store, segment, false);
}

static int evacuate(struct store *store)
{
	struct log *log = &store->log;

	for (struct segment *segment = NULL;
	     log->has_evacuees && (segment = segment_next(log, segment));) {
		if (segment->evacuate && segment_in_use(segment) && !segment->stuck)
			return evacuate_one(store, segment);
	}
	log->has_evacuees = false;
	return DID_NOTHING;
}

/* What a checkpoint could free: the journal, and the dead part of the nodes' segments. */
static uint64_t checkpoint_gain_blocks(const struct store *store)
{
	const struct log *log = &store->log;
	uint64_t blocks = space_journal_blocks(store);

	for (const struct segment *segment = NULL; (segment = segment_next(log, segment));) {
		if (segment->state == SEGMENT_FULL && segment->stream == STREAM_NODES &&
		    !segment->stuck)
			blocks += segment_blocks(log, segment) - segment->live_blocks;
	}
	return blocks;
}

/* Whether a checkpoint frees more for each block that it writes than cleaning `victim` does. */
static bool checkpoint_pays(const struct store *store, const struct segment *victim)
{
	const struct log *log = &store->log;
	const double gain = (double)checkpoint_gain_blocks(store);

	if (gain < log->smallest_segment_blocks)
		return false;
	/* Its cost is much the same however long it is put off, so it has to win by a margin. */
	return !victim || gain * victim->live_blocks >
				  2.0 * (double)log->node_blocks *
					  (segment_blocks(log, victim) - victim->live_blocks);
}

static int gain_headroom(struct reclaimer *reclaimer, bool urgent)
{
	struct store *store = reclaimer->store;
	struct victim_query query = { .max_live_percent = EAGER_LIVE_PERCENT };
	struct segment *victim = placement_victim(&store->log, &store->state, &query);

	if (urgent && (!victim || reclaimer->futile_steps > FUTILE_STEPS / 16)) {
		query = (struct victim_query){ .max_live_percent = 99, .greedy = true };
		victim = placement_victim(&store->log, &store->state, &query);
	}
	if (!store->checkpointing && (victim || urgent) && checkpoint_pays(store, victim))
		return store_checkpoint(store, victim ? CHECKPOINT_THOROUGH : CHECKPOINT_REWRITE)
			       ?: DID_SOMETHING;
	return cleaner_step(store, victim, false);
}

static bool making_progress(struct reclaimer *reclaimer)
{
	const uint64_t blocks = space_prospect_blocks(reclaimer->store);

	if (reclaimer->activity != reclaimer->store->activity || blocks > reclaimer->best_blocks) {
		reclaimer->activity = reclaimer->store->activity;
		reclaimer->best_blocks = blocks;
		reclaimer->futile_steps = 0;
	}
	return reclaimer->futile_steps++ < FUTILE_STEPS;
}

/* Garbage in an open segment is out of the cleaner's reach until the segment is closed. */
static bool close_data_segments(struct log *log)
{
	bool closed = false;

	for (uint32_t i = STREAM_HOT; i < STREAM_COUNT; i++) {
		const struct segment *segment = log->streams[i].segment;

		if (segment && segment->written_blocks - segment->live_blocks >
				       segment_blocks(log, segment) / 4) {
			log_close_segment(log, i);
			closed = true;
		}
	}
	return closed;
}

/* Transactions are waiting. This either gets somewhere or tells them that it cannot. */
static int serve_waiters(struct reclaimer *reclaimer)
{
	struct store *store = reclaimer->store;
	struct log *log = &store->log;
	const uint64_t wanted = space_floor_blocks(store, TXN_GROW) + store->space_wanted_blocks;
	bool hopeful = true;

	reclaimer->in_burst = true;
	if (space_headroom_blocks(store) >= wanted) {
		waitq_wake_all(&log->space_changed);
	} else if (space_prospect_blocks(store) >= wanted) {
		store_collect_released(store);
	} else if (!making_progress(reclaimer)) {
		hopeful = false;
	} else if (retire_dead(store) <= 0 && gain_headroom(reclaimer, true) <= 0) {
		if (store->checkpointing)
			loop_wait(log->loop, &store->checkpointed);
		else if (log->released)
			store_collect_released(store);
		else if (store->dirty || log->dirty || store->committing)
			store_commit(store);
		else
			hopeful = close_data_segments(log);
	}
	if (!hopeful) {
		store->space_refusals++;
		waitq_wake_all(&log->space_changed);
	}
	return DID_SOMETHING;
}

/* The largest deallocate unit that is made of several segments, or 0. */
static uint64_t largest_group_blocks(const struct log *log)
{
	uint64_t blocks = 0;

	for (uint32_t i = 0; i < log->super.home_count; i++) {
		const struct home *home = &log->homes[i];

		if (home->group_segments > 1)
			blocks = max_u64(blocks,
					 (uint64_t)home->group_segments * home->segment_blocks);
	}
	return blocks;
}

/*
 * Starts cleaning a little before the writers would have to wait, and then does several segments
 * in a row, so that the survivors fill whole erase blocks instead of sharing them with new data.
 * Space that is kept free is slack that the cleaner lacks, so both are held to a share of that.
 */
static int stay_ahead(struct reclaimer *reclaimer)
{
	const struct store *store = reclaimer->store;
	const struct log *log = &store->log;
	const uint64_t segment = log->largest_segment_blocks;
	const uint64_t slack = sub_or_zero(log->total_blocks, log->data_blocks + log->node_blocks);
	/* With a few deallocate units of lead, whole ones come free. */
	const uint64_t lead =
		max_u64(slack / 256, min_u64(3 * largest_group_blocks(log), slack / 2));
	const uint64_t burst =
		reclaimer->in_burst ? min_u64(BURST_SEGMENTS * segment, slack / 16) : 0;

	reclaimer->in_burst = space_prospect_blocks(store) <
			      space_floor_blocks(store, TXN_GROW) + segment + lead + burst;
	if (!reclaimer->in_burst || !making_progress(reclaimer))
		return DID_NOTHING;
	return gain_headroom(reclaimer, false);
}

/* Each step here leaves less of its own kind of work, so an idle volume comes to rest. */
static int tidy(struct store *store)
{
	const struct victim_query query = { .max_live_percent = IDLE_LIVE_PERCENT };
	struct segment *victim = tiers_oldest(store, true);

	if (victim)
		return cleaner_step(store, victim, true);
	/* While half the volume is free, garbage harms nothing and may yet die by itself. */
	if (space_prospect_blocks(store) > store->log.total_blocks / 2)
		return DID_NOTHING;
	return cleaner_step(store, placement_victim(&store->log, &store->state, &query), false);
}

/*
 * A unit of several segments is the allocator's first choice once it is free, and would be taken
 * before a later commit let it be deallocated. So this makes both commits while there is room.
 */
static int hasten_deallocation(struct store *store)
{
	const struct log *log = &store->log;
	const uint64_t group = largest_group_blocks(log);

	if (!group || log->released_blocks < group || log->options.no_deallocate ||
	    log_has_pinned_release(log))
		return DID_NOTHING;
	return store_commit(store) ?: store_force_commit(store) ?: DID_SOMETHING;
}

static bool is_idle(const struct store *store)
{
	return loop_now_ns(store->log.loop) >= store->last_activity_ns + IDLE_NS;
}

static int step(struct reclaimer *reclaimer)
{
	struct store *store = reclaimer->store;
	int result;

	if (store->space_waiters)
		return serve_waiters(reclaimer);
	if (store_works_inline(store))
		return DID_NOTHING;
	result = retire_dead(store) ?: hasten_deallocation(store) ?: stay_ahead(reclaimer) ?:
		 evacuate(store) ?: tiers_balance(store);
	if (!result && is_idle(store))
		result = tidy(store);
	if (store->log.released)
		space_after_change(store);
	/* Writers must not be left waiting for room that is not coming. */
	if (result < 0) {
		store->hot_tier_stuck = true;
		waitq_wake_all(&store->log.space_changed);
	}
	return result;
}

static uint64_t next_deadline_ns(const struct store *store)
{
	const struct segment *victim;

	if (!is_idle(store))
		return store->last_activity_ns + IDLE_NS;
	victim = tiers_oldest(store, false);
	if (!victim)
		return LOOP_NEVER;
	return loop_now_ns(store->log.loop) +
	       max_u64(store->options.cool_after_s / 4, 1) * NS_PER_S;
}

void reclaimer_main(struct store *store)
{
	struct reclaimer reclaimer = { .store = store };
	struct log *log = &store->log;

	while (!store->stopping && !log->error) {
		uint64_t deadline_ns;

		if (step(&reclaimer) > 0 || store->space_waiters) {
			loop_yield(log->loop);
			continue;
		}
		deadline_ns = store_works_inline(store) ? LOOP_NEVER : next_deadline_ns(store);
		store->reclaimer_asleep = is_idle(store);
		if (!store->stopping)
			loop_wait_until(log->loop, &log->attention, deadline_ns);
		store->reclaimer_asleep = false;
	}
}

static bool is_at_most(const struct log *log, const struct segment *segment, uint32_t percent)
{
	const uint64_t blocks = segment_blocks(log, segment);

	return segment->live_blocks < blocks &&
	       (uint64_t)segment->live_blocks * 100 <= blocks * percent;
}

int reclaim_now(struct store *store, uint32_t percent, const struct progress *progress)
{
	struct log *log = &store->log;
	const uint64_t started = log->open_commit;
	struct segment *segment = NULL;
	uint64_t done = 0;
	int result = store->writable ? store_force_commit(store) : -EROFS;

	/* One pass, over what was there at the start: the cleaner's own output is left alone. */
	while (result >= 0 && (segment = segment_next(log, segment))) {
		done += segment_blocks(log, segment);
		while (result >= 0 && segment_is_cleanable(log, segment) &&
		       segment->commit <= started &&
		       (tiers_has_cooled(store, segment) || is_at_most(log, segment, percent)))
			result = log->error ?:
				 progress_step(progress, "cleaning", done, log->total_blocks) ?:
				 cleaner_step(store, segment, tiers_has_cooled(store, segment));
	}
	return store_commit(store) ?: result < 0 ? result : 0;
}

int reclaim_evacuees(struct store *store)
{
	int result;

	if (!store->writable)
		return -EROFS;
	do
		result = store->log.error ?: evacuate(store);
	while (result > 0);
	return result ?: store_commit(store);
}

int reclaim_dead(struct store *store)
{
	int result = store_commit(store);

	/* The reclaimer may have taken the hint, and be only part of the way through. */
	store->log.has_dead = true;
	result = result ?: retire_dead(store);
	/* The second commit vouches for the first, so that what that freed can be deallocated. */
	return result < 0 ? result : store_commit(store) ?: store_force_commit(store);
}
