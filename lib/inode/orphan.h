/*
 * Work on an inode that may be too large for one transaction: dropping a range of its blocks, and
 * deleting it. An ITEM_ORPHAN records that the work is owed, so it carries on after a crash.
 */
#ifndef HINTFS_INODE_ORPHAN_H
#define HINTFS_INODE_ORPHAN_H

#include "inode/core.h"

struct block_range {
	uint64_t first;
	uint64_t end;
};

/* Starts the reaper, which first finishes what the last mount left. */
int orphans_start(struct fs *fs);
/* Drops every hold, waits for the deletions that follow, and ends the reaper. */
void orphans_stop(struct fs *fs);
/* Has the reaper look at the inodes numbered [first, end). Never waits. */
void orphans_wake(struct fs *fs, uint64_t first, uint64_t end);
/* Waits until the reaper has nothing to do. */
void orphans_wait(struct fs *fs);

/* Makes the ITEM_ORPHAN agree with a changed link count. */
int orphan_update(struct txn *txn, const struct inode *inode);
/* After a transaction that took an inode's last link: reaps it now, or when its holds go. */
void orphan_unlinked(struct fs *fs, uint64_t number);

/* Drops a range of blocks, or as many as one transaction should, and sets INODE_TRIMMING. */
int trim_begin(struct txn *txn, struct inode *inode, struct block_range range);
/* The blocks that are yet to be dropped, and must read as a hole. Empty if there are none. */
int trim_pending(struct txn *txn, const struct inode *inode, struct block_range *range);
/*
 * Drops them. A transaction that would change the contents of an INODE_TRIMMING inode returns
 * -EINPROGRESS, and its caller comes here and then tries again.
 */
int trim_finish(struct fs *fs, uint64_t number);
/* For such callers: whether to try again, having finished the trim that `*result` complains of. */
bool trim_was_in_the_way(struct fs *fs, uint64_t number, int *result);

#endif
