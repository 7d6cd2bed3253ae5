/* Emptying one data segment: its summaries say whose blocks it held, and the extents which still
 * are. */
#ifndef HINTFS_STORE_CLEANER_H
#define HINTFS_STORE_CLEANER_H

#include "store/store.h"

/* What a step of reclaiming returns, unless it is a negative errno. */
enum {
	DID_NOTHING,
	DID_SOMETHING
};

/*
 * Moves what is live in a cleanable segment and releases it, or else runs the checkpoint that has
 * to come first. With `to_cold`, the data goes to the cold stream. A segment that cannot be
 * emptied, because a block or a node is damaged, is marked stuck. `victim` may be NULL.
 */
int cleaner_step(struct store *store, struct segment *victim, bool to_cold);

#endif
