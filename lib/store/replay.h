/* Recovery. Every mount replays the journal into memory; after a clean unmount it is nearly empty.
 */
#ifndef HINTFS_STORE_REPLAY_H
#define HINTFS_STORE_REPLAY_H

#include "store/store.h"

/* Rebuilds the active changes, the state and the journal's head. Writes nothing. */
int store_replay(struct store *store, struct error *error);

/* A power cut can leave the last commit on one half of a mirror. This copies it to the other. */
int store_settle_copies(struct store *store);

#endif
