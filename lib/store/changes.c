#include "store/changes.h"

#include <stdlib.h>

#define ALLOCATOR_OVERHEAD_BYTES 32

static inline int change_compare(const struct change *a, const struct change *b)
{
	return key_compare(a->key, b->key);
}

RB_GENERATE_INTERNAL(change_tree, change, link, change_compare, __attribute__((unused)) static)

struct change *changes_seek(struct changes *changes, struct key key, enum direction direction)
{
	struct change *nearest = NULL;

	for (struct change *change = RB_ROOT(&changes->tree); change;) {
		const int order = key_compare(change->key, key);

		if (order == 0)
			return change;
		if (order == direction)
			nearest = change;
		change = order > 0 ? RB_LEFT(change, link) : RB_RIGHT(change, link);
	}
	return nearest;
}

struct change *changes_find(struct changes *changes, struct key key)
{
	struct change wanted = { .key = key };

	return RB_FIND(change_tree, &changes->tree, &wanted);
}

struct change *change_step(struct change *change, enum direction direction)
{
	return direction == FORWARD ? RB_NEXT(change_tree, NULL, change)
				    : RB_PREV(change_tree, NULL, change);
}

struct change *changes_add(struct changes *changes, struct key key)
{
	struct change *change = malloc(sizeof(*change));

	if (!change)
		return NULL;
	*change = (struct change){ .key = key };
	RB_INSERT(change_tree, &changes->tree, change);
	changes->count++;
	return change;
}

void *changes_swap(struct changes *changes, struct change *change, void *value, uint32_t bytes)
{
	void *old = change->value;

	changes->value_bytes = changes->value_bytes - change->bytes + bytes;
	change->value = value;
	change->bytes = bytes;
	return old;
}

struct change *changes_set(struct changes *changes, const struct item *item)
{
	void *copy = item->value ? malloc(item->bytes) : NULL;
	struct change *change;

	if (item->value && !copy)
		return NULL;
	if (copy)
		memcpy(copy, item->value, item->bytes);
	change = changes_find(changes, item->key) ?: changes_add(changes, item->key);
	free(change ? changes_swap(changes, change, copy, item->bytes) : copy);
	return change;
}

void changes_remove(struct changes *changes, struct change *change)
{
	RB_REMOVE(change_tree, &changes->tree, change);
	changes->count--;
	free(changes_swap(changes, change, NULL, 0));
	free(change);
}

bool changes_drain(struct changes *changes, uint64_t limit)
{
	struct change *root;

	/* Rotating each left child up flattens the tree as it goes, with no rebalancing. */
	while (limit && (root = RB_ROOT(&changes->tree))) {
		struct change *left = RB_LEFT(root, link);

		if (left) {
			RB_LEFT(root, link) = RB_RIGHT(left, link);
			RB_RIGHT(left, link) = root;
			RB_ROOT(&changes->tree) = left;
			continue;
		}
		RB_ROOT(&changes->tree) = RB_RIGHT(root, link);
		changes->count--;
		free(changes_swap(changes, root, NULL, 0));
		free(root);
		limit--;
	}
	return changes->count == 0;
}

uint64_t changes_memory_bytes(const struct changes *changes)
{
	return changes->count * (sizeof(struct change) + ALLOCATOR_OVERHEAD_BYTES) +
	       changes->value_bytes;
}
