/*
 * A bounded cache of tree nodes. Nodes never change once written, so nothing here is dirty. A node
 * that a call returns stays valid until the task next waits or adds one.
 */
#ifndef HINTFS_STORE_CACHE_H
#define HINTFS_STORE_CACHE_H

#include "format/node.h"
#include "log/log.h"
#include "util/map.h"

struct cached_node;

struct cache {
	struct log *log;
	struct map by_address;
	TAILQ_HEAD(, cached_node) by_use; /* least recent first */
	uint64_t limit;
	struct map loading; /* addresses */
	struct waitq loaded;
};

void cache_init(struct cache *cache, struct log *log, uint64_t limit_bytes);
void cache_destroy(struct cache *cache);

/* Never waits. Returns false on a miss. */
bool cache_find(struct cache *cache, struct pointer pointer, uint8_t level, struct node *node);
/*
 * Finds or reads a node, whose address must be live on entry. Returns 0; -EIO if no copy could be
 * read or matches the checksum; -EUCLEAN; -ENOMEM; or -EAGAIN after waiting for another task's read
 * that did not leave the node cached, by when the pointer may be out of date.
 */
int cache_load(struct cache *cache, struct pointer pointer, uint8_t level, struct node *node);
/* Keeps a copy of a node that was just written, if there is memory for it. */
void cache_add(struct cache *cache, struct pointer pointer, struct node node);
void cache_drop(struct cache *cache, uint64_t address);

#endif
