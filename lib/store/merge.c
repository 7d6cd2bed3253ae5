#include "store/merge.h"

#include <stdlib.h>

#include "log/segment.h"

/* Copies a node out of the cache, which may drop it whenever the merge waits. */
static int load(struct merge *merge, const struct subtree *subtree, struct node *copy)
{
	struct node *own = &merge->copies[subtree->level];
	struct node node;
	int error;

	do
		error = tree_load(merge->builder.store, subtree, &node);
	while (error == -EAGAIN);
	if (error)
		return error;
	*own = (struct node){ own->disk ?: malloc(node.bytes), node.bytes };
	if (!own->disk)
		return -ENOMEM;
	memcpy(own->disk, node.disk, node.bytes);
	*copy = *own;
	return 0;
}

static bool has_changes(const struct merge *merge, struct key bound)
{
	return merge->next && key_compare(merge->next->key, bound) < 0;
}

/* Returns 1 if the subtree has to be rewritten, 0 if not, or -ENOMEM. */
static int plan(struct merge *merge, const struct subtree *subtree)
{
	struct store *store = merge->builder.store;
	bool touched = has_changes(merge, subtree->bound);
	struct node node;

	if (subtree->level > 0 && (touched || merge->evacuating)) {
		/* A node that cannot be read is left for the merge itself to deal with. */
		int result = load(merge, subtree, &node);

		for (uint32_t i = 0; !result && i < node_count(node); i++) {
			const struct subtree child = subtree_child(subtree, node, i);
			const int below = plan(merge, &child);

			touched |= below > 0;
			result = below < 0 ? below : 0;
		}
		if (result == -ENOMEM)
			return result;
	}
	if (has_changes(merge, subtree->bound))
		merge->next = changes_seek(&store->frozen, subtree->bound, FORWARD);
	if (!touched && !segment_at(&store->log, subtree->pointer.address)->evacuate)
		return 0;
	return map_insert(&merge->touched, subtree->pointer.address) ? 1 : -ENOMEM;
}

int merge_plan(struct merge *merge)
{
	struct store *store = merge->builder.store;
	const struct subtree root = subtree_root(store);

	merge->next = changes_seek(&store->frozen, KEY_MIN, FORWARD);
	return root.pointer.address && plan(merge, &root) < 0 ? -ENOMEM : 0;
}

static int add_changes(struct merge *merge, struct key bound)
{
	int error = 0;

	for (; !error && has_changes(merge, bound);
	     merge->next = change_step(merge->next, FORWARD)) {
		const struct item item = change_item(merge->next);

		if (item.value)
			error = builder_add_item(&merge->builder, &item);
	}
	return error;
}

static int merge_leaf(struct merge *merge, struct node leaf, struct key bound)
{
	int error = 0;

	for (uint32_t i = 0; !error && i < node_count(leaf); i++) {
		const struct item item = node_item(leaf, i);

		error = add_changes(merge, item.key);
		if (!error && !has_changes(merge, key_after(item.key)))
			error = builder_add_item(&merge->builder, &item);
	}
	return error ?: add_changes(merge, bound);
}

/* One damaged node need not stop the whole volume, so long as nothing has to go into it. */
static int pass_damaged(struct merge *merge, const struct subtree *subtree, int error)
{
	struct store *store = merge->builder.store;

	if (error == -ENOMEM)
		return error;
	if (store->options.salvage)
		return add_changes(merge, subtree->bound);
	if (subtree->is_root || has_changes(merge, subtree->bound))
		return error;
	segment_at(&store->log, subtree->pointer.address)->stuck = true;
	return builder_add_subtree(&merge->builder, subtree);
}

static int merge_subtree(struct merge *merge, const struct subtree *subtree)
{
	struct node node;
	int error;

	if (!merge->everything && !subtree->is_root && !has_changes(merge, subtree->bound) &&
	    !map_find(&merge->touched, subtree->pointer.address) &&
	    !builder_wants_more(&merge->builder, subtree->level))
		return builder_add_subtree(&merge->builder, subtree);
	error = load(merge, subtree, &node);
	if (error)
		return pass_damaged(merge, subtree, error);
	if (array_reserve(&merge->replaced, 1))
		return -ENOMEM;
	merge->replaced.items[merge->replaced.count++] = subtree->pointer.address;
	if (subtree->level == 0)
		return merge_leaf(merge, node, subtree->bound);
	for (uint32_t i = 0; !error && i < node_count(node); i++) {
		const struct subtree child = subtree_child(subtree, node, i);

		error = merge_subtree(merge, &child);
	}
	return error;
}

int merge_run(struct merge *merge, struct pointer *root, uint8_t *level)
{
	struct store *store = merge->builder.store;
	const struct subtree old = subtree_root(store);
	int error;

	merge->next = changes_seek(&store->frozen, KEY_MIN, FORWARD);
	error = old.pointer.address ? merge_subtree(merge, &old) : add_changes(merge, KEY_MAX);
	if (!error && merge->next)
		error = -EUCLEAN;
	return error ?: builder_finish(&merge->builder, root, level);
}

void merge_destroy(struct merge *merge)
{
	for (uint32_t i = 0; i <= NODE_MAX_LEVEL; i++)
		free(merge->copies[i].disk);
	free(merge->replaced.items);
	map_clear(&merge->touched);
	builder_destroy(&merge->builder);
}
