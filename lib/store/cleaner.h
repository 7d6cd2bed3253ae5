/* Emptying one data segment: its summaries say whose blocks it held, and the extents which still
 * are. */
#ifndef HINTFS_STORE_CLEANER_H
#define HINTFS_STORE_CLEANER_H

#include "store/store.h"

/*
 * Moves what is live in a cleanable segment, and releases it. One that cannot be emptied, because a
 * block or a node is damaged, is marked stuck and is no error. With `to_cold`, the data goes to the
 * cold stream. Calls take turns.
 */
int cleaner_empty(struct store *store, struct segment *victim, bool to_cold);

#endif
