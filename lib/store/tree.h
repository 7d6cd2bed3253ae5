/* Searching the on-disk tree. Nothing here waits: a missing node is handed back to be loaded. */
#ifndef HINTFS_STORE_TREE_H
#define HINTFS_STORE_TREE_H

#include "store/store.h"

/* A node, and the keys [first, bound) that its parent gives it. */
struct subtree {
	struct pointer pointer;
	uint8_t level;
	bool is_root; /* then `first` is not known */
	struct key first;
	struct key bound;
};

struct subtree subtree_root(const struct store *store);
struct subtree subtree_child(const struct subtree *parent, struct node node, uint32_t index);
/* Whether the node keeps to its keys, without which a search could go round in circles. */
bool subtree_fits(const struct subtree *subtree, struct node node);

/*
 * Reads a node into the cache, as cache_load() does. Damage is reported, the first time, and noted
 * in store->damaged.
 */
int tree_load(struct store *store, const struct subtree *subtree, struct node *node);

/*
 * Finds the item nearest to `key` in `direction`, between it and `limit` inclusive. Returns 0,
 * -ENOENT, or -ERESTART with `missing` set.
 */
int tree_seek(struct store *store, struct key key, struct key limit, enum direction direction,
	      struct item *item, struct subtree *missing);

#endif
