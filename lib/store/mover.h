/*
 * Moving live data to the head of a stream. Users are not held off meanwhile: a block that changes
 * between being read and being mapped anew is simply left alone.
 */
#ifndef HINTFS_STORE_MOVER_H
#define HINTFS_STORE_MOVER_H

#include "log/read.h"
#include "store/extent.h"

#define MOVER_BYTES MIB
#define MOVER_EXTENTS 256

struct mover {
	struct store *store;
	enum txn_class class;
	bool to_cold; /* migrate: the cold stream, unless the file is marked hot */
	bool cramped; /* any stream with room will do */
	bool damaged; /* a block could not be read, and has stayed where it was */

	uint32_t count;
	uint32_t blocks;
	uint64_t objects[MOVER_EXTENTS];
	struct extent extents[MOVER_EXTENTS];
	struct log_read reads[MOVER_EXTENTS];
	uint8_t *data;
};

/* NULL when out of memory. */
struct mover *mover_create(struct store *store, enum txn_class class);
void mover_destroy(struct mover *mover);

/* Queues as much of a data extent as fits, and returns how many blocks that is. */
uint32_t mover_add(struct mover *mover, uint64_t object, const struct extent *extent);
/* Moves what is queued. None of its segments may have been released since it was looked up. */
int mover_run(struct mover *mover);

#endif
