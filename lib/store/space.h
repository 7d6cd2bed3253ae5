/*
 * Space, at two levels.
 *
 * Capacity is what users see: a fixed share of the volume, against which their blocks and items
 * are charged exactly and at once. Going past it is -ENOSPC.
 *
 * Headroom is the space that can be written now, without cleaning. Enough of it is always kept to
 * commit what is pending and then rewrite the whole tree, which frees the journal and every old
 * node; so the volume can always get itself out of a corner. A transaction that would eat into
 * that reserve waits for the reclaimer.
 */
#ifndef HINTFS_STORE_SPACE_H
#define HINTFS_STORE_SPACE_H

#include "store/txn.h"

uint64_t space_capacity_bytes(const struct super *super);
uint64_t space_used_bytes(const struct store *store);
/* How high a transaction of this class may take space_used_bytes(). */
uint64_t space_limit_bytes(const struct store *store, enum txn_class class);
/* What an item of this size costs its owner. */
uint64_t space_charge_bytes(uint32_t value_bytes);
/* Keeps the totals as an item changes size. 0 bytes means that it is absent. */
void space_count_item(struct state *state, uint8_t type, uint32_t old_bytes, uint32_t new_bytes);

/* Waits until a transaction may start. Returns 0, -EROFS, or -ENOSPC if cleaning got nowhere. */
int space_admit(const struct txn *txn);
/* Wakes the background tasks that a change has given work to. */
void space_after_change(struct store *store);

uint64_t space_headroom_blocks(const struct store *store);
/* The same, once what has been released is free. */
uint64_t space_prospect_blocks(const struct store *store);
/* The headroom below which a checkpoint might not finish. */
uint64_t space_reserve_blocks(const struct store *store);
/* The headroom that a transaction needs, apart from the segments that it opens. */
uint64_t space_floor_blocks(const struct store *store, enum txn_class class);
/* Whether the cleaner could see a whole segment through, and leave the reserve intact. */
bool space_allows_cleaning(const struct store *store);
/* The most that writing items of this total size, and the nodes above them, can take. */
uint64_t space_tree_blocks(const struct store *store, uint64_t item_bytes);
/* In the journal's full segments. */
uint64_t space_journal_blocks(const struct store *store);

bool commit_is_due(const struct store *store);
bool checkpoint_is_due(const struct store *store);
/* So far behind that transactions wait for it. */
bool checkpoint_is_overdue(const struct store *store);

#endif
