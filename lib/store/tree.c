#include "store/tree.h"

#include <inttypes.h>

struct subtree subtree_root(const struct store *store)
{
	return (struct subtree){ store->state.root, store->state.root_level, true, KEY_MIN,
				 KEY_MAX };
}

struct subtree subtree_child(const struct subtree *parent, struct node node, uint32_t index)
{
	return (struct subtree){
		.pointer = node_child(node, index),
		.level = (uint8_t)(parent->level - 1),
		.first = node_key(node, index),
		.bound = index + 1 < node_count(node) ? node_key(node, index + 1) : parent->bound,
	};
}

bool subtree_fits(const struct subtree *subtree, struct node node)
{
	return (subtree->is_root || key_compare(node_key(node, 0), subtree->first) == 0) &&
	       key_compare(node_key(node, node_count(node) - 1), subtree->bound) < 0;
}

int tree_load(struct store *store, const struct subtree *subtree, struct node *node)
{
	const uint64_t address = subtree->pointer.address;
	int error = cache_load(&store->cache, subtree->pointer, subtree->level, node);

	if (!error && !subtree_fits(subtree, *node))
		error = -EUCLEAN;
	if ((error != -EIO && error != -EUCLEAN) || map_find(&store->damaged, address))
		return error;
	if (!map_insert(&store->damaged, address))
		return -ENOMEM;
	if (store->options.salvage)
		return error;
	store->log.super.flags |= SUPER_NEEDS_CHECK;
	report(&store->log.options.reporter, REPORT_ERROR,
	       "the tree node at %#" PRIx64 ", from inode %" PRIu64
	       " on, is damaged: unmount and run fsck.hintfs",
	       address, subtree->first.object);
	return error;
}

/*
 * Goes down towards `key`. Returns 0 with the leaf, -ENOENT if the key is below the whole tree,
 * -ERESTART, or -EUCLEAN where a salvage meets a damaged subtree.
 */
static int descend(struct store *store, struct key key, struct subtree *at, struct node *node)
{
	*at = subtree_root(store);
	for (;;) {
		uint32_t rank;

		if (!cache_find(&store->cache, at->pointer, at->level, node) ||
		    !subtree_fits(at, *node))
			return store->options.salvage &&
					       map_find(&store->damaged, at->pointer.address)
				       ? -EUCLEAN
				       : -ERESTART;
		if (at->level == 0)
			return 0;
		rank = node_rank(*node, key);
		if (rank == 0) {
			at->bound = node_key(*node, 0);
			return -ENOENT;
		}
		*at = subtree_child(at, *node, rank - 1);
	}
}

static bool leaf_seek(struct node leaf, struct key key, enum direction direction, struct item *item)
{
	const uint32_t rank = node_rank(leaf, key);
	const bool exact = rank > 0 && key_compare(node_key(leaf, rank - 1), key) == 0;
	const uint32_t index = exact || direction == BACKWARD ? rank - 1 : rank;

	if (index >= node_count(leaf))
		return false;
	*item = node_item(leaf, index);
	return true;
}

int tree_seek(struct store *store, struct key key, struct key limit, enum direction direction,
	      struct item *item, struct subtree *missing)
{
	struct node leaf;

	while (store->state.root.address && key_compare(key, limit) != direction) {
		const int error = descend(store, key, missing, &leaf);

		if (error == -ERESTART)
			return error;
		if (!error && leaf_seek(leaf, key, direction, item))
			return key_compare(item->key, limit) == direction ? -ENOENT : 0;
		if (direction == FORWARD && key_compare(missing->bound, KEY_MAX) < 0)
			key = missing->bound;
		else if (direction == BACKWARD && key_compare(missing->first, KEY_MIN) > 0)
			key = key_before(missing->first);
		else
			break;
	}
	return -ENOENT;
}
