#include "store/extent.h"

#include "log/append.h"
#include "log/segment.h"

int inode_get(struct txn *txn, uint64_t number, struct inode *inode)
{
	struct item item;
	const int error = txn_get(txn, key_make(number, ITEM_INODE, 0), &item);

	if (!error)
		inode_decode(&item, inode);
	return error;
}

int inode_put(struct txn *txn, const struct inode *inode)
{
	struct disk_inode disk;

	inode_encode(inode, &disk);
	return txn_put(txn, key_make(inode->number, ITEM_INODE, 0), &disk, sizeof(disk));
}

static struct key extent_key(const struct inode *inode, uint64_t block)
{
	return key_make(inode->number, ITEM_EXTENT, block);
}

static int put(struct txn *txn, const struct inode *inode, const struct extent *extent)
{
	uint8_t value[VALUE_MAX_BYTES];

	return txn_put(txn, extent_key(inode, extent->block), value, extent_encode(extent, value));
}

void extent_clip(struct extent *extent, uint64_t first, uint64_t end)
{
	const uint32_t skip = (uint32_t)sub_or_zero(first, extent->block);

	extent->blocks = (uint32_t)(min_u64(end, extent_end(extent)) - extent->block) - skip;
	extent->block += skip;
	if (extent->type != EXTENT_DATA || !skip)
		return;
	extent->address += skip;
	memmove(extent->checksums, extent->checksums + skip, extent->blocks * sizeof(uint32_t));
}

/* The extent that covers `block`. Extents are short, which bounds the search for its start. */
static int find_covering(struct txn *txn, const struct inode *inode, uint64_t block,
			 struct extent *extent)
{
	const uint64_t reach = inode->flags & INODE_MAY_HAVE_RESERVED ? EXTENT_MAX_RESERVED_BLOCKS
								      : EXTENT_MAX_DATA_BLOCKS;
	struct item item;
	const int error =
		txn_previous_item(txn, extent_key(inode, block),
				  extent_key(inode, sub_or_zero(block + 1, reach)), &item);

	if (error)
		return error;
	extent_decode(&item, extent);
	return extent_end(extent) > block ? 0 : -ENOENT;
}

static int find_starting(struct txn *txn, const struct inode *inode, uint64_t first, uint64_t end,
			 struct extent *extent)
{
	struct item item;
	const int error = first < end ? txn_next_item(txn, extent_key(inode, first),
						      extent_key(inode, end - 1), &item)
				      : -ENOENT;

	if (!error)
		extent_decode(&item, extent);
	return error;
}

static int find_whole(struct txn *txn, const struct inode *inode, uint64_t first, uint64_t end,
		      struct extent *extent)
{
	int error;

	if (first >= end || !inode->blocks)
		return -ENOENT;
	error = find_covering(txn, inode, first, extent);
	return error == -ENOENT ? find_starting(txn, inode, first + 1, end, extent) : error;
}

int extent_find(struct txn *txn, const struct inode *inode, uint64_t first, uint64_t end,
		struct extent *extent)
{
	struct extent found;
	const int error = find_whole(txn, inode, first, end, &found);

	if (error)
		return error;
	*extent = found;
	extent_clip(extent, first, end);
	return 0;
}

/* `sign` is 1 as the extent comes, and -1 as it goes. */
static int account(struct txn *txn, struct inode *inode, const struct extent *extent, int sign)
{
	struct state *state = &txn->store->state;
	const int64_t blocks = sign * (int64_t)extent->blocks;
	const bool reserved = extent->type == EXTENT_RESERVED;

	if (sign < 0 && (inode->blocks < extent->blocks ||
			 (reserved && state->reserved_blocks < extent->blocks)))
		return -EUCLEAN;
	inode->blocks += (uint64_t)blocks;
	if (!reserved)
		return txn_account(txn, extent->address, blocks);
	state->reserved_blocks += (uint64_t)blocks;
	return 0;
}

/* Removes the part of `extent` within [first, end), and keeps what lies on either side. */
static int cut(struct txn *txn, struct inode *inode, const struct extent *extent, uint64_t first,
	       uint64_t end)
{
	struct extent part = *extent;
	int error;

	if (extent->block < first) {
		extent_clip(&part, extent->block, first);
		error = put(txn, inode, &part);
	} else {
		error = txn_delete(txn, extent_key(inode, extent->block));
	}
	if (!error && extent_end(extent) > end) {
		part = *extent;
		extent_clip(&part, end, UINT64_MAX);
		error = put(txn, inode, &part);
	}
	part = *extent;
	extent_clip(&part, first, end);
	return error ?: account(txn, inode, &part, -1);
}

int extent_clear(struct txn *txn, struct inode *inode, uint64_t *first, uint64_t end,
		 uint32_t limit)
{
	struct extent extent;
	int error = find_whole(txn, inode, *first, end, &extent);

	for (; !error && limit; limit--) {
		error = cut(txn, inode, &extent, *first, end);
		if (error)
			return error;
		*first = min_u64(extent_end(&extent), end);
		error = find_starting(txn, inode, *first, end, &extent);
	}
	if (error == -ENOENT)
		*first = end;
	return error == -ENOENT ? 0 : error;
}

static bool can_join(const struct log *log, const struct extent *left, const struct extent *right)
{
	if (left->type != right->type)
		return false;
	if (left->type == EXTENT_RESERVED)
		return left->blocks + right->blocks <= EXTENT_MAX_RESERVED_BLOCKS;
	return left->blocks + right->blocks <= EXTENT_MAX_DATA_BLOCKS &&
	       left->address + left->blocks == right->address &&
	       segment_at(log, left->address) == segment_at(log, right->address);
}

int extent_insert(struct txn *txn, struct inode *inode, const struct extent *extent)
{
	const bool may_join =
		extent->block > 0 && inode->blocks > 0 && extent->blocks != EXTENT_MAX_DATA_BLOCKS;
	struct extent left;
	int error = may_join ? find_covering(txn, inode, extent->block - 1, &left) : -ENOENT;

	if (error && error != -ENOENT)
		return error;
	if (extent->type == EXTENT_RESERVED)
		inode->flags |= INODE_MAY_HAVE_RESERVED;
	if (error || !can_join(&txn->store->log, &left, extent))
		return put(txn, inode, extent) ?: account(txn, inode, extent, 1);
	if (left.type == EXTENT_DATA)
		memcpy(left.checksums + left.blocks, extent->checksums,
		       extent->blocks * sizeof(uint32_t));
	left.blocks += extent->blocks;
	return put(txn, inode, &left) ?: account(txn, inode, extent, 1);
}

int extent_append(struct txn *txn, struct inode *inode, const struct append *append)
{
	struct log *log = &txn->store->log;
	struct append rest = *append;
	const int error = txn_claim_room(txn, append->stream);

	if (error)
		return error;
	for (uint32_t done = 0; done < append->blocks;) {
		struct extent extent = { .block = append->block + done, .type = EXTENT_DATA };
		int result;

		rest.data = (const uint8_t *)append->data + (size_t)done * log->block_bytes;
		rest.checksums = append->checksums + done;
		rest.block = extent.block;
		rest.blocks = min_u32(append->blocks - done, EXTENT_MAX_DATA_BLOCKS);
		result = log_append(log, &rest, &extent.address);
		if (result < 0)
			return result;
		extent.blocks = (uint32_t)result;
		memcpy(extent.checksums, rest.checksums, extent.blocks * sizeof(uint32_t));
		result = extent_insert(txn, inode, &extent);
		if (result)
			return result;
		done += extent.blocks;
	}
	return 0;
}
