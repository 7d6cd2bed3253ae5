#include "store/mover.h"

#include <inttypes.h>
#include <stdlib.h>

#include "log/append.h"
#include "log/placement.h"
#include "log/segment.h"

/* Requests get a turn after this many extents. */
#define EXTENTS_PER_TURN 32

struct mover *mover_create(struct store *store, enum txn_class class)
{
	struct mover *mover = malloc(sizeof(*mover));

	if (!mover)
		return NULL;
	mover->store = store;
	mover->class = class;
	mover->to_cold = mover->cramped = mover->damaged = false;
	mover->count = mover->blocks = 0;
	mover->data = device_buffer_alloc(MOVER_BYTES);
	if (mover->data)
		return mover;
	free(mover);
	return NULL;
}

void mover_destroy(struct mover *mover)
{
	if (mover)
		free(mover->data);
	free(mover);
}

uint32_t mover_add(struct mover *mover, uint64_t object, const struct extent *extent)
{
	const uint32_t block_bytes = mover->store->log.block_bytes;
	const uint32_t blocks = min_u32(extent->blocks, MOVER_BYTES / block_bytes - mover->blocks);
	const uint32_t index = mover->count;

	if (!blocks || index == MOVER_EXTENTS)
		return 0;
	mover->objects[index] = object;
	mover->extents[index] = *extent;
	mover->extents[index].blocks = blocks;
	mover->reads[index] = (struct log_read){
		.address = extent->address,
		.unit_blocks = 1,
		.units = blocks,
		.checksums = mover->extents[index].checksums,
		.data = mover->data + (size_t)mover->blocks * block_bytes,
	};
	mover->count++;
	mover->blocks += blocks;
	return blocks;
}

/* How many blocks at the start of `now` are still what was read as `old`. */
static uint32_t unchanged_blocks(const struct extent *old, uint64_t failed,
				 const struct extent *now)
{
	const uint32_t skip = (uint32_t)(now->block - old->block);
	uint32_t count = 0;

	if (now->type != EXTENT_DATA || now->address != old->address + skip)
		return 0;
	while (count < now->blocks && !(failed >> (skip + count) & 1) &&
	       now->checksums[count] == old->checksums[skip + count])
		count++;
	return count;
}

static enum stream_id choose_stream(const struct txn *txn, const struct mover *mover,
				    const struct segment *source, enum temperature temperature)
{
	const struct log *log = &txn->store->log;

	for (uint32_t stream = STREAM_COUNT; mover->cramped && stream-- > STREAM_HOT;) {
		if (log_room_blocks(log, stream) >= txn->append_blocks)
			return stream;
	}
	return placement_for_survivor(
		log, source,
		mover->to_cold && temperature != TEMPERATURE_HOT ? TEMPERATURE_COLD : temperature);
}

static int remap(struct txn *txn, const struct mover *mover, uint32_t index)
{
	const struct log *log = &txn->store->log;
	const struct extent *old = &mover->extents[index];
	const struct log_read *read = &mover->reads[index];
	const struct segment *source = segment_at(log, old->address);
	struct append append = { .cause = mover->to_cold ? CAUSE_MIGRATION : CAUSE_CLEANER,
				 .object = mover->objects[index],
				 .clock = source->clock,
				 .time_s = source->time_s };
	struct extent now;
	struct inode inode;
	int error = inode_get(txn, append.object, &inode);

	if (error)
		return error == -ENOENT ? 0 : error;
	append.keep_hot = inode.temperature == TEMPERATURE_HOT;
	append.stream = choose_stream(txn, mover, source, inode.temperature);
	for (uint64_t block = old->block;
	     !(error = extent_find(txn, &inode, block, extent_end(old), &now));) {
		append.block = block = now.block;
		append.blocks = unchanged_blocks(old, read->failed, &now);
		if (!append.blocks) {
			block++;
			continue;
		}
		append.checksums = now.checksums;
		append.data = (const uint8_t *)read->data + (block - old->block) * log->block_bytes;
		error = extent_clear(txn, &inode, &block, block + append.blocks, 1)
				?: extent_append(txn, &inode, &append);
		if (error)
			return error;
	}
	return error == -ENOENT ? 0 : error;
}

static void report_damage(struct mover *mover, uint32_t index)
{
	const struct log *log = &mover->store->log;
	const uint64_t block =
		mover->extents[index].block + (uint64_t)__builtin_ctzll(mover->reads[index].failed);

	if (!mover->damaged)
		report(&log->options.reporter, REPORT_ERROR,
		       "inode %" PRIu64 " is damaged at byte %" PRIu64
		       ", so its segment cannot be freed: `hintctl scrub` names the files",
		       mover->objects[index], block * log->block_bytes);
	mover->damaged = true;
}

static int move(struct mover *mover, uint32_t index)
{
	struct txn txn;

	txn_begin(&txn, mover->store, mover->class);
	txn.append_blocks = mover->extents[index].blocks;
	while (txn_attempt(&txn))
		txn.result = remap(&txn, mover, index);
	return txn.result;
}

int mover_run(struct mover *mover)
{
	struct store *store = mover->store;
	int error = log_read(&store->log, mover->reads, mover->count);

	error = error == -EIO ? 0 : error;
	for (uint32_t i = 0; i < mover->count && !error; i++) {
		if (mover->reads[i].failed)
			report_damage(mover, i);
		error = move(mover, i);
		/* The reserve allows for one new segment, and temperatures can call for two. */
		if (error == -ENOSPC && mover->class == TXN_CLEAN) {
			mover->cramped = true;
			error = move(mover, i);
		}
		if (i % EXTENTS_PER_TURN == EXTENTS_PER_TURN - 1)
			loop_yield(store->log.loop);
	}
	mover->count = mover->blocks = 0;
	return error;
}
