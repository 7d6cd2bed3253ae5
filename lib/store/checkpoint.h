/* Checkpoints: moving the journal's contents into the tree, while transactions carry on. */
#ifndef HINTFS_STORE_CHECKPOINT_H
#define HINTFS_STORE_CHECKPOINT_H

#include "store/store.h"

/* How hard a checkpoint tries to free segments that hold old nodes. */
enum checkpoint_effort {
	CHECKPOINT_PLAIN, /* empties those that are mostly dead */
	CHECKPOINT_THOROUGH,
	CHECKPOINT_REWRITE, /* writes the whole tree afresh */
};

/* Runs a checkpoint of everything so far, after any that is under way. */
int store_checkpoint(struct store *store, enum checkpoint_effort effort);
/* Waits for the one that is under way, or runs one. */
void store_await_checkpoint(struct store *store);

/* The background task that starts one when the journal or the changes have grown enough. */
void checkpointer_main(struct store *store);

#endif
