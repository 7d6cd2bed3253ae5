#include "inode/core.h"

#include <inttypes.h>
#include <limits.h>
#include <stdio.h>

#include "inode/orphan.h"
#include "inode/xattr.h"
#include "store/commit.h"
#include "store/space.h"
#include "util/random.h"

#define SECTOR_BYTES 512
/* Only for the look of a directory's size. */
#define NOMINAL_ENTRY_BYTES 32

uint32_t fs_block_bytes(const struct fs *fs)
{
	return fs->store->log.block_bytes;
}

int fs_sync(struct fs *fs)
{
	return store_commit(fs->store);
}

void fs_statfs(struct fs *fs, struct statvfs *result)
{
	struct store *store = fs->store;
	const uint32_t block_bytes = store->log.block_bytes;
	const uint64_t capacity = space_capacity_bytes(&store->log.super);
	/* Held back so that a new file of the size reported does fit. */
	const uint64_t file_bytes = space_charge_bytes(sizeof(struct disk_inode)) +
				    space_charge_bytes(sizeof(le64)) +
				    space_charge_bytes(sizeof(struct disk_entry) + NAME_MAX_BYTES);
	uint64_t free_bytes;

	orphans_wait(fs);
	free_bytes = sub_or_zero(capacity, space_used_bytes(store) + file_bytes);
	*result = (struct statvfs){
		.f_bsize = block_bytes,
		.f_frsize = block_bytes,
		.f_blocks = capacity / block_bytes,
		.f_bfree = free_bytes / block_bytes,
		.f_bavail = free_bytes / block_bytes,
		.f_files = store->state.inodes + free_bytes / file_bytes,
		.f_ffree = free_bytes / file_bytes,
		.f_favail = free_bytes / file_bytes,
		.f_fsid = store->log.super.volume_id,
		.f_flag = store->writable && !store->log.error ? 0 : ST_RDONLY,
		.f_namemax = NAME_MAX_BYTES,
	};
}

struct timespec fs_now(const struct fs *fs)
{
	const struct log_options *options = &fs->store->log.options;
	struct timespec now = { .tv_sec = (time_t)options->time_s };

	if (!options->fixed_time)
		clock_gettime(CLOCK_REALTIME, &now);
	return now;
}

int fs_inode_get(const struct fs *fs, struct txn *txn, uint64_t number, struct inode *inode)
{
	const int error = inode_get(txn, number, inode);

	if (error == -ENOENT || (!error && !inode->links && !map_find(&fs->holds, number)))
		return -ESTALE;
	return error;
}

int fs_get(struct fs *fs, uint64_t number, struct inode *inode)
{
	struct txn txn;

	for (txn_begin(&txn, fs->store, TXN_READ); txn_attempt(&txn);)
		txn.result = fs_inode_get(fs, &txn, number, inode);
	return txn.result;
}

void fs_stat(const struct fs *fs, const struct inode *inode, struct stat *result)
{
	const uint32_t block_bytes = fs_block_bytes(fs);
	uint64_t sectors = inode->blocks * (block_bytes / SECTOR_BYTES);
	uint64_t size = inode->size;

	if (S_ISDIR(inode->mode))
		size = round_up(min_u64(size, UINT32_MAX) * NOMINAL_ENTRY_BYTES + 1, block_bytes);
	/* Archivers take a file with no blocks to be all hole. */
	if ((inode->flags & INODE_INLINE) && S_ISREG(inode->mode))
		sectors = div_round_up(min_u64(size, VALUE_MAX_BYTES), SECTOR_BYTES);
	*result = (struct stat){
		.st_ino = inode->number,
		.st_mode = inode->mode,
		.st_nlink = inode->links,
		.st_uid = inode->uid,
		.st_gid = inode->gid,
		.st_rdev = inode->rdev,
		.st_size = (off_t)size,
		.st_blksize = (blksize_t)block_bytes,
		.st_blocks = (blkcnt_t)sectors,
		.st_atim = inode->atime,
		.st_mtim = inode->mtime,
		.st_ctim = inode->ctime,
	};
}

int fs_hold(struct fs *fs, uint64_t number)
{
	uint64_t *holds = map_insert(&fs->holds, number);

	if (!holds)
		return -ENOMEM;
	++*holds;
	return 0;
}

bool fs_forget(struct fs *fs, uint64_t number, uint64_t count)
{
	uint64_t *holds = map_find(&fs->holds, number);

	if (!holds)
		return true;
	if (count < (*holds & ~HOLD_UNLINKED)) {
		*holds -= count;
		return false;
	}
	if (*holds & HOLD_UNLINKED)
		orphans_wake(fs, number, number + 1);
	map_remove(&fs->holds, number);
	return true;
}

void inode_init(const struct fs *fs, struct txn *txn, uint32_t mode, struct inode *inode)
{
	struct state *state = &txn->store->state;
	const struct timespec now = fs_now(fs);

	*inode = (struct inode){
		.number = state->next_inode,
		.mode = mode,
		.links = S_ISDIR(mode) ? 2 : 1,
		/* Numbers are not reused, so this only tells one volume's handles from another's.
		 */
		.generation = (uint32_t)random_mix(txn->store->log.super.volume_id),
		.next_slot = S_ISDIR(mode) ? FIRST_SLOT : 0,
		.atime = now,
		.mtime = now,
		.ctime = now,
		.btime = now,
	};
	state->next_inode++;
	state->inodes++;
}

int fs_make_root(struct fs *fs, uint32_t uid, uint32_t gid)
{
	struct inode root;
	struct txn txn;

	for (txn_begin(&txn, fs->store, TXN_GROW); txn_attempt(&txn);) {
		inode_init(fs, &txn, S_IFDIR | 0755, &root);
		root.uid = uid;
		root.gid = gid;
		root.parent = root.number;
		txn.result = inode_put(&txn, &root);
	}
	return txn.result;
}

void inode_touch(const struct fs *fs, struct inode *inode)
{
	inode->mtime = inode->ctime = fs_now(fs);
}

int inode_drop_privileges(struct txn *txn, struct inode *inode, uint32_t drop)
{
	const int error = xattr_remove(txn, inode, XATTR_CAPABILITY);

	if (drop & FS_DROP_SETUID)
		inode->mode &= ~(uint32_t)(inode->mode & S_IXGRP ? S_ISUID | S_ISGID : S_ISUID);
	if (drop & FS_DROP_SETGID)
		inode->mode &= ~(uint32_t)S_ISGID;
	return error == -ENODATA ? 0 : error;
}

void fs_report_damage(struct fs *fs, uint64_t number, uint64_t offset)
{
	char path[1024];

	fs_path(fs, number, path, sizeof(path));
	report(&fs->store->log.options.reporter, REPORT_ERROR,
	       "%s: the block at byte %" PRIu64
	       " is unreadable or fails its checksum: restore the file from a backup",
	       path, round_down(offset, fs_block_bytes(fs)));
}
