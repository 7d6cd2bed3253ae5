#include "util/map.h"

#include <stdlib.h>

#include "util/random.h"

#define MIN_CAPACITY 64

static size_t first_index(const struct map *map, uint64_t key)
{
	return (size_t)random_mix(key) & (map->capacity - 1);
}

/* The slot that holds `key`, or the empty one where it belongs. */
static struct map_slot *probe(const struct map *map, uint64_t key)
{
	size_t index = first_index(map, key);

	while (map->slots[index].key && map->slots[index].key != key)
		index = (index + 1) & (map->capacity - 1);
	return &map->slots[index];
}

static int resize(struct map *map, size_t capacity)
{
	struct map resized = { calloc(capacity, sizeof(struct map_slot)), capacity, map->count };

	if (!resized.slots)
		return -ENOMEM;
	for (size_t i = 0; i < map->capacity; i++) {
		if (map->slots[i].key)
			*probe(&resized, map->slots[i].key) = map->slots[i];
	}
	free(map->slots);
	*map = resized;
	return 0;
}

uint64_t *map_find(const struct map *map, uint64_t key)
{
	struct map_slot *slot = map->count ? probe(map, key) : NULL;

	return slot && slot->key ? &slot->value : NULL;
}

int map_reserve(struct map *map)
{
	if (map->count < map->capacity / 4 * 3)
		return 0;
	return resize(map, map->capacity ? map->capacity * 2 : MIN_CAPACITY);
}

uint64_t *map_insert(struct map *map, uint64_t key)
{
	struct map_slot *slot;

	if (map_reserve(map))
		return map_find(map, key);
	slot = probe(map, key);
	if (!slot->key) {
		*slot = (struct map_slot){ .key = key };
		map->count++;
	}
	return &slot->value;
}

void map_remove(struct map *map, uint64_t key)
{
	const size_t mask = map->capacity - 1;
	size_t gap;

	if (!map_find(map, key))
		return;
	/* Pull later slots of the same run into the gap, so that probing needs no tombstones. */
	gap = (size_t)(probe(map, key) - map->slots);
	for (size_t i = (gap + 1) & mask; map->slots[i].key; i = (i + 1) & mask) {
		if (((i - first_index(map, map->slots[i].key)) & mask) >= ((i - gap) & mask)) {
			map->slots[gap] = map->slots[i];
			gap = i;
		}
	}
	map->slots[gap].key = 0;
	map->count--;
	/* A failed shrink leaves a valid, larger table. */
	if (map->capacity > MIN_CAPACITY && map->count < map->capacity / 8)
		resize(map, map->capacity / 2);
}

void map_clear(struct map *map)
{
	free(map->slots);
	*map = (struct map){ 0 };
}
