#include "store/cleaner.h"

#include "log/placement.h"
#include "log/readahead.h"
#include "log/segment.h"
#include "store/checkpoint.h"
#include "store/mover.h"
#include "store/space.h"

#define RUNS_PER_STEP 512
#define SUMMARIES_PER_STEP 128

/* How far the search for live blocks has got. It only moves forward, also across restarts. */
struct scan {
	uint64_t summary; /* the key offset to go on from */
	uint64_t address; /* all before this is dealt with */
	uint64_t end;
	struct mover *mover;
};

static struct key summary_key(uint64_t address)
{
	return key_make(OBJECT_VOLUME, ITEM_SUMMARY, address);
}

/* Queues the run's live blocks. Returns -EAGAIN when the mover is full. */
static int scan_run(struct txn *txn, struct scan *scan, const struct run *run)
{
	const uint64_t end = run->block + run->blocks;
	struct extent extent;
	struct inode inode;
	int error = inode_get(txn, run->object, &inode);

	while (!error &&
	       !(error = extent_find(txn, &inode, run->block + scan->address - run->address, end,
				     &extent))) {
		const uint64_t address = run->address + (extent.block - run->block);
		uint32_t blocks = extent.blocks;

		if (extent.type == EXTENT_DATA && extent.address == address)
			blocks = mover_add(scan->mover, run->object, &extent);
		scan->address = address + blocks;
		if (blocks < extent.blocks)
			return -EAGAIN;
	}
	if (error == -ENOENT)
		scan->address = run->address + run->blocks;
	return error == -ENOENT ? 0 : error;
}

static int scan_step(struct txn *txn, struct scan *scan)
{
	uint32_t budget = RUNS_PER_STEP;
	struct item item;
	int error;

	while (!(error = txn_next_item(txn, summary_key(scan->summary), summary_key(scan->end - 1),
				       &item))) {
		const struct disk_run *disk = item.value;
		struct run run = { .address = item.key.offset };

		for (size_t i = 0; i < item.bytes / sizeof(*disk); i++) {
			run = (struct run){ run.address + run.blocks, from_le64(disk[i].object),
					    from_le64(disk[i].block), from_le16(disk[i].blocks) };
			if (run.address + run.blocks <= scan->address)
				continue;
			scan->address = max_u64(scan->address, run.address);
			error = budget-- ? scan_run(txn, scan, &run) : -EAGAIN;
			if (error)
				return error;
		}
		scan->summary = item.key.offset + 1;
	}
	return error;
}

/* Reading through the dead blocks is cheaper than a command for each live one, up to a point. */
static void prefetch(struct log *log, const struct mover *mover)
{
	const uint64_t first = mover->reads[0].address;
	const struct log_read *last = &mover->reads[mover->count - 1];

	if (last->address - first < (uint64_t)mover->count * 8)
		readahead_load(log, first, last->address + last->units);
}

static int move_live_blocks(struct store *store, struct segment *victim, bool to_cold)
{
	const uint64_t first = segment_address(&store->log, victim);
	struct scan scan = { first, first, first + segment_blocks(&store->log, victim),
			     mover_create(store, TXN_CLEAN) };
	struct txn txn = { .result = -EAGAIN };
	int error = 0;

	if (!scan.mover)
		return -ENOMEM;
	scan.mover->to_cold = to_cold;
	while (!error && txn.result == -EAGAIN && victim->live_blocks) {
		for (txn_begin(&txn, store, TXN_READ); txn_attempt(&txn);)
			txn.result = scan_step(&txn, &scan);
		if (scan.mover->count) {
			prefetch(&store->log, scan.mover);
			error = mover_run(scan.mover);
		}
		loop_yield(store->log.loop);
	}
	mover_destroy(scan.mover);
	return error ?: txn.result == -ENOMEM ? -ENOMEM : 0;
}

/* Deletes some summaries from `*address` on. It reaches `end` when there are no more. */
static int delete_summaries(struct txn *txn, uint64_t *address, uint64_t end)
{
	struct item item;

	for (uint32_t i = 0; i < SUMMARIES_PER_STEP; i++) {
		int error = txn_next_item(txn, summary_key(*address), summary_key(end - 1), &item);

		if (error == -ENOENT) {
			*address = end;
			return 0;
		}
		error = error ?: txn_delete(txn, item.key);
		if (error)
			return error;
		*address = item.key.offset + 1;
	}
	return 0;
}

static int retire(struct store *store, struct segment *victim)
{
	uint64_t address = segment_address(&store->log, victim);
	const uint64_t end = address + segment_blocks(&store->log, victim);

	while (address < end) {
		const uint64_t from = address;
		struct txn txn;

		for (txn_begin(&txn, store, TXN_CLEAN); txn_attempt(&txn);) {
			address = from;
			txn.result = delete_summaries(&txn, &address, end);
		}
		if (txn.result)
			return txn.result;
	}
	placement_observe(victim, &store->state);
	segment_release(&store->log, victim);
	return 0;
}

static int empty(struct store *store, struct segment *victim, bool to_cold)
{
	const bool moved = victim->live_blocks > 0;
	int error = moved ? move_live_blocks(store, victim, to_cold) : 0;

	if (!error && !victim->live_blocks)
		error = retire(store, victim);
	if (error && error != -EIO && error != -EUCLEAN)
		return error;
	victim->evacuate = false;
	victim->stuck = victim->state != SEGMENT_RELEASED;
	store->cleaner_met_damage |= victim->stuck;
	if (moved && !victim->stuck)
		*(to_cold ? &store->log.stats.migrated_segments
			  : &store->log.stats.cleaned_segments) += 1;
	return 0;
}

static int empty_in_turn(struct store *store, struct segment *victim, bool to_cold)
{
	int error = 0;

	while (store->cleaning)
		loop_wait(store->log.loop, &store->cleaned);
	store->cleaning = true;
	if (segment_is_cleanable(&store->log, victim))
		error = empty(store, victim, to_cold);
	store->cleaning = false;
	waitq_wake_all(&store->cleaned);
	return error;
}

int cleaner_step(struct store *store, struct segment *victim, bool to_cold)
{
	const bool cramped = victim && victim->live_blocks && !space_allows_cleaning(store);

	if (!victim)
		return DID_NOTHING;
	/* Moving data fills the journal and memory, and only a checkpoint empties those. */
	if (checkpoint_is_overdue(store) || (cramped && store->checkpointing)) {
		store_await_checkpoint(store);
		return DID_SOMETHING;
	}
	if (cramped)
		return store->changed ? store_checkpoint(store, CHECKPOINT_REWRITE) ?: DID_SOMETHING
				      : -ENOSPC;
	return empty_in_turn(store, victim, to_cold) ?: DID_SOMETHING;
}
