/*
 * Transactions: the only way to read or change the store.
 *
 *	for (txn_begin(&txn, store, TXN_GROW); txn_attempt(&txn);)
 *		txn.result = do_something(&txn, ...);
 *	return txn.result;
 *
 * An attempt never waits, so it is atomic and needs no lock. When it meets a node or block that is
 * not in memory it gets -ERESTART, and passes that up. txn_attempt() then undoes its changes, does
 * the reading, and has it try again. Any other error undoes it for good. After a success the task
 * has not waited since the attempt began.
 *
 * A value that an attempt reads is valid until the task next waits.
 */
#ifndef HINTFS_STORE_TXN_H
#define HINTFS_STORE_TXN_H

#include "store/tree.h"

/* In rising order of how deep into the reserves a transaction may reach. */
enum txn_class {
	TXN_READ,
	TXN_GROW,   /* fails with -ENOSPC if it takes the volume past its capacity */
	TXN_CHANGE, /* may overdraw a little, so that a full volume can be rearranged */
	TXN_FREE,   /* deletes */
	TXN_CLEAN,
};

#define TXN_BLOCKS 2
#define TXN_REWRITES 3

struct txn_block {
	uint64_t address;
	uint32_t checksum;
	bool loaded;
	uint8_t *data; /* the block as it was read, then a copy to edit */
};

struct txn_rewrite {
	uint64_t address;
	const void *data;
	uint32_t checksum;
};

struct txn {
	struct store *store;
	enum txn_class class;
	uint32_t append_blocks; /* the most that it will add to the log; set before attempting */
	int result;
	bool damaged_block; /* the result, -EIO, came from txn_edit_block() */

	bool running;
	bool opens; /* it has asked to open segments, for `stream` */
	bool has_room;
	uint64_t nodes_loaded;
	enum stream_id stream;
	struct state saved_state;
	uint64_t saved_used_bytes;
	struct subtree missing; /* unless its address is 0 */
	struct txn_block *missing_block;
	struct txn_block blocks[TXN_BLOCKS];
	struct txn_rewrite rewrites[TXN_REWRITES];
	uint32_t rewrite_count;
};

void txn_begin(struct txn *txn, struct store *store, enum txn_class class);
/* Finishes the last attempt, if any, and returns whether to make another. */
bool txn_attempt(struct txn *txn);

/* These three return 0, -ENOENT or -ERESTART. The ranges are inclusive. */
int txn_get(struct txn *txn, struct key key, struct item *item);
int txn_next_item(struct txn *txn, struct key from, struct key to, struct item *item);
int txn_previous_item(struct txn *txn, struct key from, struct key down_to, struct item *item);

int txn_put(struct txn *txn, struct key key, const void *value, uint32_t bytes);
/* Deleting what is not there does nothing. */
int txn_delete(struct txn *txn, struct key key);

/* Counts data blocks, all in one segment, as live (positive) or no longer so (negative). */
int txn_account(struct txn *txn, uint64_t address, int64_t blocks);
/* -ENOSPC if the attempt would be refused after using `blocks` more. Saves appending in vain. */
int txn_check_space(const struct txn *txn, uint64_t blocks);

/* Comes before appending. One attempt appends to one stream. Returns 0 or -ERESTART. */
int txn_claim_room(struct txn *txn, enum stream_id stream);

/*
 * Gives a copy of a data block to edit, or of zeros for address 0. It lasts until the transaction
 * ends or its `slot`, below TXN_BLOCKS, is used again.
 */
int txn_edit_block(struct txn *txn, uint32_t slot, uint64_t address, uint32_t checksum,
		   uint8_t **data);
/* Has log_rewrite() called if the attempt succeeds. `data` must last until then. */
void txn_rewrite(struct txn *txn, uint64_t address, const void *data, uint32_t checksum);

#endif
