/* Where a file's blocks lie, and moving them to where its temperature says. */
#include "inode/contents.h"
#include "log/placement.h"
#include "log/segment.h"
#include "store/mover.h"

#define EXTENTS_PER_STEP 1024

/* Returns -EAGAIN after a step's worth. `*block` only moves forward, also across restarts. */
static int count_step(struct txn *txn, const struct inode *inode, uint64_t *block,
		      struct fs_placement *placement)
{
	const struct log *log = &txn->store->log;
	struct extent extent;
	struct item item;
	int error = contents_inline(txn, inode, &item);

	placement->inline_bytes = item.bytes;
	for (uint32_t i = 0; i < EXTENTS_PER_STEP; i++) {
		uint64_t *total = &placement->reserved_bytes;

		error = error ?: extent_find(txn, inode, *block, UINT64_MAX, &extent);
		if (error)
			return error == -ENOENT ? 0 : error;
		if (extent.type == EXTENT_DATA)
			total = &placement->bytes[address_home(extent.address)]
						 [segment_at(log, extent.address)->stream];
		*total += (uint64_t)extent.blocks * log->block_bytes;
		placement->extents++;
		*block = extent_end(&extent);
	}
	return -EAGAIN;
}

int fs_where(struct fs *fs, uint64_t number, struct fs_placement *placement)
{
	struct inode inode;
	uint64_t block = 0;
	struct txn txn;

	*placement = (struct fs_placement){ 0 };
	do {
		loop_yield(fs->store->log.loop);
		for (txn_begin(&txn, fs->store, TXN_READ); txn_attempt(&txn);)
			txn.result = fs_inode_get(fs, &txn, number, &inode)
					     ?: count_step(&txn, &inode, &block, placement);
	} while (txn.result == -EAGAIN);
	return txn.result;
}

/* Queues misplaced extents from `*block` on. Returns -EAGAIN if there may be more. */
static int gather(struct txn *txn, const struct inode *inode, uint64_t *block, struct mover *mover)
{
	const enum tier tier = inode->temperature == TEMPERATURE_COLD ? TIER_COLD : TIER_HOT;
	struct extent extent;

	for (uint32_t i = 0; i < EXTENTS_PER_STEP && inode->temperature != TEMPERATURE_AUTO; i++) {
		const int error = extent_find(txn, inode, *block, UINT64_MAX, &extent);
		uint32_t blocks;

		/* A restart would wait, and what is queued might be freed meanwhile. */
		if (error == -ERESTART && mover->count)
			break;
		if (error)
			return error == -ENOENT ? 0 : error;
		blocks = extent.blocks;
		if (extent.type == EXTENT_DATA &&
		    !home_in_tier(&txn->store->log, address_home(extent.address), tier))
			blocks = mover_add(mover, inode->number, &extent);
		*block = extent.block + blocks;
		if (blocks < extent.blocks)
			break;
	}
	return inode->temperature == TEMPERATURE_AUTO ? 0 : -EAGAIN;
}

int fs_resettle(struct fs *fs, uint64_t number)
{
	struct mover *mover;
	struct inode inode;
	uint64_t block = 0;
	struct txn txn;
	int error;

	if (!fs->store->log.tiered)
		return 0;
	mover = mover_create(fs->store, TXN_CHANGE);
	if (!mover)
		return -ENOMEM;
	do {
		loop_yield(fs->store->log.loop);
		for (txn_begin(&txn, fs->store, TXN_READ); txn_attempt(&txn);)
			txn.result = fs_inode_get(fs, &txn, number, &inode)
					     ?: gather(&txn, &inode, &block, mover);
		error = txn.result && txn.result != -EAGAIN ? txn.result : mover_run(mover);
	} while (!error && txn.result == -EAGAIN);
	if (!error && mover->damaged)
		error = -EIO;
	mover_destroy(mover);
	return error;
}
