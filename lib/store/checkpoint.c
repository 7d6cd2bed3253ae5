#include "store/checkpoint.h"

#include "log/append.h"
#include "log/member.h"
#include "log/segment.h"
#include "store/commit.h"
#include "store/journal.h"
#include "store/merge.h"
#include "store/space.h"

#define DRAIN_STEP 2048

/* Marks the segments of nodes that are worth emptying, and returns whether any is marked. */
static bool choose_evacuees(struct log *log, enum checkpoint_effort effort)
{
	const uint32_t percent = effort == CHECKPOINT_PLAIN ? 35 : 70;
	bool any = false;

	for (struct segment *segment = NULL; (segment = segment_next(log, segment));) {
		if (!segment_in_use(segment) || segment->stream != STREAM_NODES)
			continue;
		if (segment->state == SEGMENT_OPEN && segment->evacuate)
			log_close_segment(log, STREAM_NODES);
		if (segment->state == SEGMENT_FULL && !segment->stuck &&
		    (uint64_t)segment->live_blocks * 100 <
			    (uint64_t)segment_blocks(log, segment) * percent)
			segment->evacuate = true;
		any |= segment->evacuate;
	}
	return any;
}

/* Decides between rewriting the touched nodes and rewriting them all. */
static int plan(struct store *store, struct merge *merge, enum checkpoint_effort effort)
{
	struct log *log = &store->log;
	const uint32_t node_bytes = super_node_bytes(&log->super);
	uint64_t blocks;
	int error;

	merge->evacuating = choose_evacuees(log, effort);
	merge->everything = effort == CHECKPOINT_REWRITE || store->options.salvage;
	error = merge->everything ? 0 : merge_plan(merge);
	if (error || merge->everything)
		return error;
	/* At worst each touched node splits in two. */
	blocks = space_tree_blocks(store, 2 * merge->touched.count * node_bytes +
						  store->frozen.value_bytes +
						  store->frozen.count * sizeof(struct disk_slot));
	merge->everything =
		merge->touched.count * (node_bytes / log->block_bytes) > log->node_blocks * 3 / 4 ||
		space_headroom_blocks(store) < space_floor_blocks(store, TXN_FREE) + blocks;
	if (!merge->everything)
		store->checkpoint_blocks = (int64_t)blocks;
	return 0;
}

static int account_nodes(struct store *store, const struct merge *merge)
{
	struct log *log = &store->log;
	const uint32_t blocks = super_node_bytes(&log->super) / log->block_bytes;

	for (size_t i = 0; i < merge->replaced.count && !store->options.salvage; i++) {
		struct segment *segment = segment_at(log, merge->replaced.items[i]);

		if (!segment_in_use(segment) || segment->stream != STREAM_NODES ||
		    segment->live_blocks < blocks)
			return -EUCLEAN;
		segment_account(log, segment, -(int64_t)blocks);
	}
	/* A salvage cannot count the nodes beneath a damaged one, but it has replaced them all. */
	for (struct segment *segment = NULL;
	     store->options.salvage && (segment = segment_next(log, segment));) {
		if (segment_in_use(segment) && segment->stream == STREAM_NODES)
			segment_account(log, segment, -(int64_t)segment->live_blocks);
	}
	for (size_t i = 0; i < merge->builder.written.count; i++)
		segment_account(log, segment_at(log, merge->builder.written.items[i]), blocks);
	return 0;
}

/* Puts the new tree in the old one's place. This does not wait, so a commit has all of it or none.
 */
static int install(struct store *store, const struct merge *merge, struct pointer root,
		   uint8_t level, struct changes *merged)
{
	struct log *log = &store->log;
	const int error = account_nodes(store, merge);

	if (error)
		return error;
	store->state.root = root;
	store->state.root_level = level;
	store->state.generation = merge->builder.generation;
	*merged = store->frozen;
	store->frozen = (struct changes){ 0 };
	map_clear(&store->damaged);
	for (size_t i = 0; i < merge->replaced.count; i++)
		cache_drop(&store->cache, merge->replaced.items[i]);
	for (struct segment *segment = NULL; (segment = segment_next(log, segment));) {
		if (segment->state != SEGMENT_FULL || segment->stream != STREAM_NODES)
			continue;
		if (!segment->live_blocks)
			segment_release(log, segment);
		segment->evacuate = false;
	}
	return 0;
}

static int write_tree(struct store *store, enum checkpoint_effort effort, struct changes *merged)
{
	struct merge merge = { .builder = { .store = store,
					    .generation = store->state.generation + 1 } };
	struct pointer root;
	uint8_t level;
	int error = plan(store, &merge, effort) ?: merge_run(&merge, &root, &level);

	log_submit(&store->log, STREAM_NODES);
	error = error ?: log_drain(&store->log) ?: log_flush(&store->log) ?:
		install(store, &merge, root, level, merged);
	merge_destroy(&merge);
	return error;
}

/*
 * What a power cut leaves after each phase:
 *
 * 1. A commit freezes the changes so far.	The old tree and the whole journal.
 * 2. The new nodes are written and flushed.	The same; the new nodes lie in free space.
 * 3. A commit names the new root.		The new tree and the whole journal, whose older
 *						records replay harmlessly. Old nodes are now free.
 * 4. The superblocks move the journal's tail.	Either tail. Once all have moved, the journal
 *						before it is free.
 */
static int run_checkpoint(struct store *store, enum checkpoint_effort effort)
{
	struct log *log = &store->log;
	struct changes merged = { 0 };
	int error;

	store->checkpoint_wanted = false;
	store->freeze_wanted = true;
	error = store_force_commit(store) ?: write_tree(store, effort, &merged) ?:
		store_force_commit(store);
	store->checkpoint_blocks = 0;
	if (!error) {
		log->super.tail_address = store->frozen_at.address;
		log->super.tail_commit = store->frozen_at.commit;
		error = store_write_super(store);
	}
	if (error) {
		error = log_fail(log, error, "cannot write a checkpoint");
	} else {
		journal_truncate(store, store->frozen_at);
		log->stats.checkpoints++;
	}
	while (!changes_drain(&merged, DRAIN_STEP))
		loop_yield(log->loop);
	return error;
}

/* Whether the cleaner has borrowed space that a checkpoint could need. */
static bool reserve_is_lent(const struct store *store)
{
	return store->cleaning && space_prospect_blocks(store) < space_reserve_blocks(store);
}

int store_checkpoint(struct store *store, enum checkpoint_effort effort)
{
	struct log *log = &store->log;
	int error;

	if (!store->writable)
		return -EROFS;
	while (store->checkpointing || reserve_is_lent(store))
		loop_wait(log->loop, store->checkpointing ? &store->checkpointed : &store->cleaned);
	if (log->error)
		return log->error;
	store->checkpointing = true;
	error = run_checkpoint(store, effort);
	store->checkpointing = false;
	waitq_wake_all(&store->checkpointed);
	waitq_wake_all(&log->space_changed);
	waitq_wake_all(&log->attention);
	return error;
}

void store_await_checkpoint(struct store *store)
{
	if (store->checkpointing)
		loop_wait(store->log.loop, &store->checkpointed);
	else if (reserve_is_lent(store))
		loop_wait(store->log.loop, &store->cleaned);
	else
		store_checkpoint(store, CHECKPOINT_PLAIN);
}

void checkpointer_main(struct store *store)
{
	while (!store->stopping && !store->log.error) {
		if (checkpoint_is_due(store))
			store_await_checkpoint(store);
		else
			loop_wait(store->log.loop, &store->checkpointer);
	}
}
