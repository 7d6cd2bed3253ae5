/* An ordered set of the changes that have not yet been merged into the tree. */
#ifndef HINTFS_STORE_CHANGES_H
#define HINTFS_STORE_CHANGES_H

#include <bsd/sys/tree.h>

#include "format/key.h"

struct change {
	RB_ENTRY(change) link;
	struct key key;
	void *value; /* NULL: the item is deleted */
	uint32_t bytes;
	bool dirty; /* not yet in a commit */
	struct change *next_dirty;
};

/* Zeroed is empty. */
struct changes {
	RB_HEAD(change_tree, change) tree;
	uint64_t count;
	uint64_t value_bytes;
};

enum direction {
	BACKWARD = -1,
	FORWARD = 1,
};

struct change *changes_find(struct changes *changes, struct key key);
/* The change at `key`, or else the nearest one in that direction. */
struct change *changes_seek(struct changes *changes, struct key key, enum direction direction);
struct change *change_step(struct change *change, enum direction direction);

/* Adds a deletion at `key`, where there must be no change yet. NULL when out of memory. */
struct change *changes_add(struct changes *changes, struct key key);
/* Takes over `value`, which came from malloc(), and returns the one that it replaces. */
void *changes_swap(struct changes *changes, struct change *change, void *value, uint32_t bytes);
/* Stores a copy of `item`, or a deletion if its value is NULL. NULL when out of memory. */
struct change *changes_set(struct changes *changes, const struct item *item);
void changes_remove(struct changes *changes, struct change *change);
/* Frees up to `limit` changes and returns whether that was all. Until then, nothing else works. */
bool changes_drain(struct changes *changes, uint64_t limit);

/* Including the allocator's overhead. */
uint64_t changes_memory_bytes(const struct changes *changes);

static inline struct item change_item(const struct change *change)
{
	return (struct item){ change->key, change->value, change->bytes };
}

#endif
