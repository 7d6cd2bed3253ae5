#include "store/txn.h"

#include <inttypes.h>
#include <stdlib.h>

#include "log/append.h"
#include "log/read.h"
#include "log/segment.h"
#include "store/commit.h"
#include "store/space.h"

void txn_begin(struct txn *txn, struct store *store, enum txn_class class)
{
	*txn = (struct txn){ .store = store, .class = class };
}

static void roll_back(struct txn *txn)
{
	struct store *store = txn->store;

	while (store->undo.count) {
		const struct undo *undo = &store->undo.items[--store->undo.count];

		if (undo->segment)
			segment_account(&store->log, undo->segment, -undo->blocks);
		else if (undo->created)
			changes_remove(&store->active, undo->change);
		else
			free(changes_swap(&store->active, undo->change, undo->value, undo->bytes));
	}
	store->state = txn->saved_state;
}

static void keep(struct txn *txn)
{
	struct store *store = txn->store;

	if (!store->undo.count)
		return;
	for (size_t i = 0; i < store->undo.count; i++) {
		const struct undo *undo = &store->undo.items[i];

		if (undo->change)
			commit_note_change(store, undo->change, undo->bytes);
		free(undo->value);
	}
	for (uint32_t i = 0; i < txn->rewrite_count; i++)
		log_rewrite(&store->log, txn->rewrites[i].address, txn->rewrites[i].data,
			    txn->rewrites[i].checksum);
	store->undo.count = 0;
	store->changed = true;
	if (txn->class != TXN_CLEAN) {
		store->activity++;
		store->last_activity_ns = loop_now_ns(store->log.loop);
	}
	log_push(&store->log);
	space_after_change(store);
}

static int load_block(struct txn *txn, struct txn_block *block)
{
	struct log_read read = {
		.address = block->address,
		.unit_blocks = 1,
		.units = 1,
		.checksums = &block->checksum,
		.data = block->data,
	};
	const int error = log_read(&txn->store->log, &read, 1);

	block->loaded = !error;
	txn->damaged_block = error == -EIO;
	return error;
}

/* Reads what the attempt lacked. Returns 0 if it is worth trying again. */
static int load_missing(struct txn *txn)
{
	struct txn_block *block = txn->missing_block;
	struct node node;
	int error;

	txn->missing_block = NULL;
	if (block)
		return load_block(txn, block);
	if (!txn->missing.pointer.address)
		return 0;
	/* An attempt needs all its nodes at once, so the cache stretches until it ends. */
	txn->nodes_loaded++;
	txn->store->cache.limit++;
	error = tree_load(txn->store, &txn->missing, &node);
	if (error == -EAGAIN || (txn->store->options.salvage && error != -ENOMEM))
		return 0;
	return error;
}

/* Returns whether the attempt is to be repeated. */
static bool conclude(struct txn *txn)
{
	struct store *store = txn->store;

	if (txn->class != TXN_READ) {
		txn->result = txn->result ?: txn_check_space(txn, 0);
		if (txn->result)
			roll_back(txn);
		else
			keep(txn);
	}
	if (txn->result == -ERESTART) {
		txn->result = load_missing(txn);
		return txn->result == 0;
	}
	if (txn->result != -ENOSPC || txn->class > TXN_CHANGE || !store->pending_frees)
		return false;
	loop_wait(store->log.loop, &store->freed);
	return true;
}

bool txn_attempt(struct txn *txn)
{
	struct store *store = txn->store;

	txn->running = !txn->running || conclude(txn);
	if (txn->running && txn->class != TXN_READ) {
		txn->result = space_admit(txn);
		txn->running = txn->result == 0;
		txn->rewrite_count = 0;
		txn->has_room = false;
		txn->saved_state = store->state;
		txn->saved_used_bytes = space_used_bytes(store);
	}
	if (txn->running)
		return true;
	store->cache.limit -= txn->nodes_loaded;
	for (uint32_t i = 0; i < TXN_BLOCKS; i++)
		free(txn->blocks[i].data);
	return false;
}

int txn_check_space(const struct txn *txn, uint64_t blocks)
{
	const struct store *store = txn->store;
	const uint64_t used_bytes = space_used_bytes(store) + blocks * store->log.block_bytes;

	if (used_bytes <= txn->saved_used_bytes)
		return 0;
	return used_bytes <= space_limit_bytes(store, txn->class) ? 0 : -ENOSPC;
}

/* Looks beneath the active changes. */
static int get_older(struct txn *txn, struct key key, struct item *item)
{
	const struct change *change = changes_find(&txn->store->frozen, key);

	if (!change)
		return tree_seek(txn->store, key, key, FORWARD, item, &txn->missing);
	*item = change_item(change);
	return change->value ? 0 : -ENOENT;
}

int txn_get(struct txn *txn, struct key key, struct item *item)
{
	const struct change *change = changes_find(&txn->store->active, key);

	if (!change)
		return get_older(txn, key, item);
	*item = change_item(change);
	return change->value ? 0 : -ENOENT;
}

/* The change that comes first in `direction`; at one key, the newer. */
static const struct change *nearer(const struct change *newer, const struct change *older,
				   struct key limit, enum direction direction)
{
	const struct change *change =
		!newer || (older && key_compare(newer->key, older->key) == direction) ? older
										      : newer;

	return change && key_compare(change->key, limit) != direction ? change : NULL;
}

static struct change *step_past(struct change *change, struct key key, enum direction direction)
{
	return change && key_compare(change->key, key) == 0 ? change_step(change, direction)
							    : change;
}

static int seek(struct txn *txn, struct key key, struct key limit, enum direction direction,
		struct item *item)
{
	struct store *store = txn->store;
	struct change *active = changes_seek(&store->active, key, direction);
	struct change *frozen = changes_seek(&store->frozen, key, direction);
	bool tree_is_stale = true; /* `found` and `item` say what the tree has from `key` on */
	int found = -ENOENT;

	for (;;) {
		const struct change *change = nearer(active, frozen, limit, direction);

		if (!change || key_compare(change->key, key) != 0) {
			if (tree_is_stale)
				found = tree_seek(store, key, limit, direction, item,
						  &txn->missing);
			tree_is_stale = false;
			if (!change || found == -ERESTART ||
			    (!found && key_compare(change->key, item->key) == direction))
				return found;
		}
		if (change->value) {
			*item = change_item(change);
			return 0;
		}
		key = change->key;
		if (key_compare(key, limit) == 0)
			return -ENOENT;
		tree_is_stale |= !found && key_compare(item->key, key) == 0;
		active = step_past(active, key, direction);
		frozen = step_past(frozen, key, direction);
		key = direction == FORWARD ? key_after(key) : key_before(key);
	}
}

int txn_next_item(struct txn *txn, struct key from, struct key to, struct item *item)
{
	return seek(txn, from, to, FORWARD, item);
}

int txn_previous_item(struct txn *txn, struct key from, struct key down_to, struct item *item)
{
	return seek(txn, from, down_to, BACKWARD, item);
}

static bool same_value(const struct item *a, const struct item *b)
{
	if (!a->value || !b->value)
		return a->value == b->value;
	return a->bytes == b->bytes && memcmp(a->value, b->value, a->bytes) == 0;
}

/* A NULL value deletes. */
static int set(struct txn *txn, const struct item *item)
{
	struct store *store = txn->store;
	struct change *change = changes_find(&store->active, item->key);
	struct item old = change ? change_item(change) : (struct item){ 0 };
	struct undo undo = { .created = !change };
	void *copy;

	assert(txn->class != TXN_READ);
	if (!change) {
		const int error = get_older(txn, item->key, &old);

		if (error == -ERESTART)
			return error;
		if (error)
			old = (struct item){ 0 };
	}
	if (same_value(&old, item))
		return 0;
	if (array_reserve(&store->undo, 1))
		return -ENOMEM;
	copy = item->value ? malloc(item->bytes) : NULL;
	if (item->value && !copy)
		return -ENOMEM;
	undo.change = change ?: changes_add(&store->active, item->key);
	if (!undo.change) {
		free(copy);
		return -ENOMEM;
	}
	if (copy)
		memcpy(copy, item->value, item->bytes);
	undo.bytes = undo.change->bytes;
	undo.value = changes_swap(&store->active, undo.change, copy, item->bytes);
	store->undo.items[store->undo.count++] = undo;
	space_count_item(&store->state, item->key.type, old.bytes, item->bytes);
	return 0;
}

int txn_put(struct txn *txn, struct key key, const void *value, uint32_t bytes)
{
	const struct item item = { key, value, bytes };

	if (bytes && item_valid(&txn->store->log.super, &item))
		return set(txn, &item);
	report(&txn->store->log.options.reporter, REPORT_ERROR,
	       "refusing to store a malformed item of type %#x in inode %" PRIu64
	       ": unmount and run fsck.hintfs",
	       key.type, key.object);
	return -EUCLEAN;
}

int txn_delete(struct txn *txn, struct key key)
{
	return set(txn, &(struct item){ .key = key });
}

int txn_account(struct txn *txn, uint64_t address, int64_t blocks)
{
	struct store *store = txn->store;
	struct segment *segment = segment_at(&store->log, address);
	const int64_t live = segment->live_blocks + blocks;

	if (!segment_in_use(segment) || !stream_has_data(segment->stream) || live < 0 ||
	    live > segment->written_blocks)
		return store->options.salvage ? 0 : -EUCLEAN;
	if (array_reserve(&store->undo, 1))
		return -ENOMEM;
	store->undo.items[store->undo.count++] =
		(struct undo){ .segment = segment, .blocks = blocks };
	segment_account(&store->log, segment, blocks);
	return 0;
}

int txn_claim_room(struct txn *txn, enum stream_id stream)
{
	txn->has_room |= (txn->opens && txn->stream == stream) ||
			 log_room_blocks(&txn->store->log, stream) >= txn->append_blocks;
	if (txn->has_room)
		return 0;
	txn->opens = true;
	txn->stream = stream;
	txn->missing.pointer.address = 0;
	return -ERESTART;
}

int txn_edit_block(struct txn *txn, uint32_t slot, uint64_t address, uint32_t checksum,
		   uint8_t **data)
{
	const struct log *log = &txn->store->log;
	struct txn_block *block = &txn->blocks[slot];
	const void *source = address ? log_buffered_block(log, address) : NULL;

	block->data = block->data ?: device_buffer_alloc(2 * (size_t)log->block_bytes);
	if (!block->data)
		return -ENOMEM;
	*data = block->data + log->block_bytes;
	if (!source && block->loaded && block->address == address && block->checksum == checksum)
		source = block->data;
	if (source) {
		memcpy(*data, source, log->block_bytes);
	} else if (!address) {
		memset(*data, 0, log->block_bytes);
	} else {
		*block = (struct txn_block){ address, checksum, false, block->data };
		txn->missing_block = block;
		return -ERESTART;
	}
	return 0;
}

void txn_rewrite(struct txn *txn, uint64_t address, const void *data, uint32_t checksum)
{
	assert(txn->rewrite_count < TXN_REWRITES);
	txn->rewrites[txn->rewrite_count++] = (struct txn_rewrite){ address, data, checksum };
}
