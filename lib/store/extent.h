/*
 * A file's block map. These work inside a transaction, and keep the segments' live counts, the
 * volume's reserved blocks and `inode->blocks` in step. Storing the inode is up to the caller.
 */
#ifndef HINTFS_STORE_EXTENT_H
#define HINTFS_STORE_EXTENT_H

#include "store/txn.h"

/* -ENOENT if there is no such inode. */
int inode_get(struct txn *txn, uint64_t number, struct inode *inode);
int inode_put(struct txn *txn, const struct inode *inode);

/* The part within [first, end) of the first extent that has one, or -ENOENT. */
int extent_find(struct txn *txn, const struct inode *inode, uint64_t first, uint64_t end,
		struct extent *extent);

/*
 * Makes [*first, end) a hole, touching at most `limit` extents, and moves `*first` up to where it
 * stopped: to `end` when it is done.
 */
int extent_clear(struct txn *txn, struct inode *inode, uint64_t *first, uint64_t end,
		 uint32_t limit);

/* Maps blocks that are now a hole. */
int extent_insert(struct txn *txn, struct inode *inode, const struct extent *extent);

struct append;

/* Appends blocks to the log, however many segments that takes, and maps them into a hole. */
int extent_append(struct txn *txn, struct inode *inode, const struct append *append);

/* Narrows `extent` to its part within [first, end), which must not be empty. */
void extent_clip(struct extent *extent, uint64_t first, uint64_t end);

static inline uint64_t extent_end(const struct extent *extent)
{
	return extent->block + extent->blocks;
}

#endif
