#include "inode/orphan.h"

#include <inttypes.h>

#include "inode/xattr.h"

#define EXTENTS_PER_STEP 128

static struct key orphan_key(uint64_t number)
{
	return key_make(OBJECT_VOLUME, ITEM_ORPHAN, number);
}

static int record(struct txn *txn, struct inode *inode, struct block_range range)
{
	const bool trimming = range.first < range.end;
	const struct disk_orphan disk = { to_le64(trimming ? range.first : 0),
					  to_le64(trimming ? range.end : 0) };

	inode->flags =
		trimming ? inode->flags | INODE_TRIMMING : inode->flags & ~(uint32_t)INODE_TRIMMING;
	if (trimming || !inode->links)
		return txn_put(txn, orphan_key(inode->number), &disk, sizeof(disk));
	return txn_delete(txn, orphan_key(inode->number));
}

int trim_pending(struct txn *txn, const struct inode *inode, struct block_range *range)
{
	const struct disk_orphan *disk;
	struct item item;
	int error;

	*range = (struct block_range){ 0 };
	if (!(inode->flags & INODE_TRIMMING))
		return 0;
	error = txn_get(txn, orphan_key(inode->number), &item);
	if (error)
		return error == -ENOENT ? -EUCLEAN : error;
	disk = item.value;
	*range = (struct block_range){ from_le64(disk->first_block), from_le64(disk->end_block) };
	return 0;
}

int orphan_update(struct txn *txn, const struct inode *inode)
{
	struct inode unchanged = *inode;
	struct block_range range;

	return trim_pending(txn, inode, &range) ?: record(txn, &unchanged, range);
}

void orphan_unlinked(struct fs *fs, uint64_t number)
{
	uint64_t *holds = map_find(&fs->holds, number);

	if (holds)
		*holds |= HOLD_UNLINKED;
	else
		orphans_wake(fs, number, number + 1);
}

int trim_begin(struct txn *txn, struct inode *inode, struct block_range range)
{
	const int error = extent_clear(txn, inode, &range.first, range.end, EXTENTS_PER_STEP);

	if (!inode->blocks)
		inode->flags &= ~(uint32_t)INODE_MAY_HAVE_RESERVED;
	if (error || (range.first >= range.end && !(inode->flags & INODE_TRIMMING)))
		return error;
	return record(txn, inode, range);
}

static int trim_step(struct txn *txn, uint64_t number, bool *more)
{
	struct block_range range;
	struct inode inode;
	int error = inode_get(txn, number, &inode);

	*more = !error && (inode.flags & INODE_TRIMMING);
	if (!*more)
		return error == -ENOENT ? -ESTALE : error;
	return trim_pending(txn, &inode, &range) ?: trim_begin(txn, &inode, range) ?:
	       inode_put(txn, &inode);
}

static void end_step(struct fs *fs)
{
	waitq_wake_all(&fs->store->freed);
	loop_yield(fs->store->log.loop);
}

int trim_finish(struct fs *fs, uint64_t number)
{
	struct txn txn = { 0 };

	fs->store->pending_frees++;
	for (bool more = true; more && !txn.result;) {
		for (txn_begin(&txn, fs->store, TXN_FREE); txn_attempt(&txn);)
			txn.result = trim_step(&txn, number, &more);
		end_step(fs);
	}
	fs->store->pending_frees--;
	waitq_wake_all(&fs->store->freed);
	return txn.result;
}

bool trim_was_in_the_way(struct fs *fs, uint64_t number, int *result)
{
	if (*result != -EINPROGRESS)
		return false;
	*result = trim_finish(fs, number);
	return *result == 0;
}

/* Takes the next piece off an inode that nobody can reach. `*more` stays set until it is gone. */
static int delete_step(struct txn *txn, struct inode *inode, bool *more)
{
	struct state *state = &txn->store->state;
	struct block_range range;
	int error = trim_pending(txn, inode, &range);

	if (!error && inode->blocks) {
		const uint64_t before = inode->blocks;
		const bool resuming = range.first < range.end;

		error = trim_begin(txn, inode,
				   resuming ? range : (struct block_range){ 0, UINT64_MAX });
		if (!error && !resuming && inode->blocks == before)
			error = -EUCLEAN;
	}
	if (error || inode->blocks)
		return error ?: inode_put(txn, inode);
	error = xattr_remove_some(txn, inode);
	if (error != -ENODATA)
		return error ?: inode_put(txn, inode);

	*more = false;
	state->inodes = sub_or_zero(state->inodes, 1);
	return txn_delete(txn, key_make(inode->number, ITEM_INLINE, 0)) ?:
	       txn_delete(txn, key_make(inode->number, ITEM_INODE, 0)) ?:
	       txn_delete(txn, orphan_key(inode->number));
}

static int reap_step(const struct fs *fs, struct txn *txn, uint64_t number, bool *more)
{
	struct inode inode;
	const int error = inode_get(txn, number, &inode);

	*more = true;
	if (error)
		return error == -ENOENT ? -EUCLEAN : error;
	if (inode.links || map_find(&fs->holds, number))
		return trim_step(txn, number, more);
	return delete_step(txn, &inode, more);
}

static void reap(struct fs *fs, uint64_t number)
{
	struct txn txn = { 0 };

	for (bool more = true; more && !txn.result;) {
		for (txn_begin(&txn, fs->store, TXN_FREE); txn_attempt(&txn);)
			txn.result = reap_step(fs, &txn, number, &more);
		end_step(fs);
	}
	if (txn.result && txn.result != -EROFS)
		report(&fs->store->log.options.reporter, REPORT_WARNING,
		       "cannot free the space of inode %" PRIu64
		       " (%s): the next mount tries again",
		       number, strerror(-txn.result));
}

/* Takes the next orphan out of the range that is due. Returns 0 if there is none. */
static uint64_t next_orphan(struct fs *fs)
{
	struct item item = { 0 };
	struct txn txn;

	for (txn_begin(&txn, fs->store, TXN_READ); txn_attempt(&txn);)
		txn.result = txn_next_item(&txn, orphan_key(fs->reap_first),
					   orphan_key(fs->reap_end - 1), &item);
	if (txn.result && txn.result != -ENOENT)
		report(&fs->store->log.options.reporter, REPORT_WARNING,
		       "cannot list the deleted files (%s): the next mount frees their space",
		       strerror(-txn.result));
	fs->reap_first = txn.result ? fs->reap_end : item.key.offset + 1;
	return txn.result ? 0 : item.key.offset;
}

static void reaper_main(void *argument)
{
	struct fs *fs = argument;

	while (fs->reaping || !fs->stopping) {
		if (!fs->reaping) {
			loop_wait(fs->store->log.loop, &fs->reaper);
			/* A request that is already here goes first: its caller is waiting. */
			loop_yield(fs->store->log.loop);
		} else if (fs->reap_first < fs->reap_end) {
			const uint64_t number = next_orphan(fs);

			if (number)
				reap(fs, number);
		} else {
			fs->reaping = false;
			fs->store->pending_frees--;
			waitq_wake_all(&fs->store->freed);
		}
	}
	fs->reaper_running = false;
	waitq_wake_all(&fs->reaper_ended);
}

void orphans_wake(struct fs *fs, uint64_t first, uint64_t end)
{
	const bool empty = fs->reap_first >= fs->reap_end;

	if (!fs->reaper_running)
		return;
	fs->reap_first = empty ? first : min_u64(fs->reap_first, first);
	fs->reap_end = empty ? end : max_u64(fs->reap_end, end);
	fs->store->pending_frees += !fs->reaping;
	fs->reaping = true;
	waitq_wake_all(&fs->reaper);
}

void orphans_wait(struct fs *fs)
{
	while (fs->reaping)
		loop_wait(fs->store->log.loop, &fs->store->freed);
}

int orphans_start(struct fs *fs)
{
	if (loop_spawn(fs->store->log.loop, reaper_main, fs))
		return -ENOMEM;
	fs->reaper_running = true;
	orphans_wake(fs, OBJECT_ROOT, OBJECT_LIMIT);
	return 0;
}

void orphans_stop(struct fs *fs)
{
	map_clear(&fs->holds);
	orphans_wake(fs, OBJECT_ROOT, OBJECT_LIMIT);
	fs->stopping = true;
	while (fs->reaper_running)
		loop_wait(fs->store->log.loop, &fs->reaper_ended);
}
