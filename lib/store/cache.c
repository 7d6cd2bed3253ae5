#include "store/cache.h"

#include <stdlib.h>

#include "log/read.h"
#include "log/readahead.h"

#define MIN_NODES 64

struct cached_node {
	TAILQ_ENTRY(cached_node) link;
	struct pointer pointer;
	uint8_t bytes[];
};

void cache_init(struct cache *cache, struct log *log, uint64_t limit_bytes)
{
	*cache = (struct cache){
		.log = log,
		.limit = max_u64(MIN_NODES, limit_bytes / super_node_bytes(&log->super)),
	};
	TAILQ_INIT(&cache->by_use);
}

static struct cached_node *at_address(const struct cache *cache, uint64_t address)
{
	const uint64_t *value = map_find(&cache->by_address, address);

	return value ? (struct cached_node *)(uintptr_t)*value : NULL;
}

static void evict(struct cache *cache, struct cached_node *cached)
{
	map_remove(&cache->by_address, cached->pointer.address);
	TAILQ_REMOVE(&cache->by_use, cached, link);
	free(cached);
}

void cache_drop(struct cache *cache, uint64_t address)
{
	struct cached_node *cached = at_address(cache, address);

	if (cached)
		evict(cache, cached);
}

void cache_destroy(struct cache *cache)
{
	for (struct cached_node *cached = TAILQ_FIRST(&cache->by_use), *next; cached;
	     cached = next) {
		next = TAILQ_NEXT(cached, link);
		free(cached);
	}
	map_clear(&cache->by_address);
	map_clear(&cache->loading);
}

bool cache_find(struct cache *cache, struct pointer pointer, uint8_t level, struct node *node)
{
	struct cached_node *cached = at_address(cache, pointer.address);

	if (!cached || cached->pointer.generation != pointer.generation ||
	    cached->pointer.checksum != pointer.checksum)
		return false;
	*node = (struct node){ (struct disk_node *)cached->bytes,
			       super_node_bytes(&cache->log->super) };
	TAILQ_REMOVE(&cache->by_use, cached, link);
	TAILQ_INSERT_TAIL(&cache->by_use, cached, link);
	return node->disk->level == level;
}

void cache_add(struct cache *cache, struct pointer pointer, struct node node)
{
	struct cached_node *cached;
	uint64_t *value;

	cache_drop(cache, pointer.address);
	while (cache->by_address.count >= cache->limit)
		evict(cache, TAILQ_FIRST(&cache->by_use));
	cached = malloc(sizeof(*cached) + node.bytes);
	value = cached ? map_insert(&cache->by_address, pointer.address) : NULL;
	if (!value) {
		free(cached);
		return;
	}
	*value = (uintptr_t)cached;
	cached->pointer = pointer;
	memcpy(cached->bytes, node.disk, node.bytes);
	TAILQ_INSERT_TAIL(&cache->by_use, cached, link);
}

static int read_node(struct cache *cache, struct pointer pointer, uint8_t level)
{
	struct log *log = cache->log;
	const uint32_t bytes = super_node_bytes(&log->super);
	const struct node node = { device_buffer_alloc(bytes), bytes };
	struct log_read read = { .address = pointer.address,
				 .unit_blocks = bytes / log->block_bytes,
				 .units = 1,
				 .checksums = &pointer.checksum,
				 .data = node.disk };
	int error;

	if (!node.disk)
		return -ENOMEM;
	log->stats.node_reads++;
	readahead_note(log, read.address, read.unit_blocks);
	error = log_read(log, &read, 1);
	if (!error && !node_valid(&log->super, node, pointer, level))
		error = -EUCLEAN;
	if (!error)
		cache_add(cache, pointer, node);
	free(node.disk);
	return error;
}

int cache_load(struct cache *cache, struct pointer pointer, uint8_t level, struct node *node)
{
	int error;

	if (cache_find(cache, pointer, level, node))
		return 0;
	if (map_find(&cache->loading, pointer.address)) {
		while (map_find(&cache->loading, pointer.address))
			loop_wait(cache->log->loop, &cache->loaded);
		return cache_find(cache, pointer, level, node) ? 0 : -EAGAIN;
	}
	if (!map_insert(&cache->loading, pointer.address))
		return -ENOMEM;
	error = read_node(cache, pointer, level);
	map_remove(&cache->loading, pointer.address);
	waitq_wake_all(&cache->loaded);
	return error ?: cache_find(cache, pointer, level, node) ? 0 : -ENOMEM;
}
