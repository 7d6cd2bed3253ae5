#include "format/node.h"

#include "util/checksum.h"

static struct disk_slot *slots(struct node node)
{
	return (struct disk_slot *)(node.disk + 1);
}

/* The bytes that the first `count` values take. */
static uint32_t values_bytes(struct node node, uint32_t count)
{
	return count ? from_le16(slots(node)[count - 1].value_end) : 0;
}

uint32_t node_used_bytes(struct node node)
{
	return (uint32_t)(sizeof(struct disk_node) + node_count(node) * sizeof(struct disk_slot)) +
	       values_bytes(node, node_count(node));
}

struct item node_item(struct node node, uint32_t index)
{
	const uint32_t end = values_bytes(node, index + 1);

	return (struct item){ node_key(node, index), (const uint8_t *)node.disk + node.bytes - end,
			      end - values_bytes(node, index) };
}

struct pointer node_child(struct node node, uint32_t index)
{
	return pointer_decode(node_item(node, index).value);
}

static bool child_valid(const struct super *super, struct node node, const struct item *item)
{
	struct pointer child;

	if (item->bytes != sizeof(struct disk_pointer) || item->key.object >= OBJECT_LIMIT)
		return false;
	child = pointer_decode(item->value);
	return child.generation <= from_le64(node.disk->generation) &&
	       super_range_valid(super, child.address, node.bytes / super->block_bytes);
}

bool node_valid(const struct super *super, struct node node, struct pointer pointer, uint8_t level)
{
	const struct disk_node *disk = node.disk;
	const uint32_t count = node_count(node);

	if (from_le32(disk->magic) != NODE_MAGIC || disk->level != level ||
	    from_le64(disk->generation) != pointer.generation ||
	    from_le64(disk->address) != pointer.address ||
	    from_le64(disk->volume_id) != super->volume_id || !count ||
	    count > (node.bytes - sizeof(*disk)) / sizeof(struct disk_slot) ||
	    node_used_bytes(node) > node.bytes)
		return false;
	for (uint32_t i = 1; i < count; i++) {
		if (values_bytes(node, i + 1) < values_bytes(node, i) ||
		    key_compare(node_key(node, i - 1), node_key(node, i)) >= 0)
			return false;
	}
	for (uint32_t i = 0; i < count; i++) {
		const struct item item = node_item(node, i);

		if (!(level ? child_valid(super, node, &item) : item_valid(super, &item)))
			return false;
	}
	return true;
}

uint32_t node_own_checksum(struct node node)
{
	const size_t start = offsetof(struct disk_node, level);

	return checksum((const uint8_t *)node.disk + start, node.bytes - start);
}

uint32_t node_rank(struct node node, struct key key)
{
	uint32_t low = 0;
	uint32_t high = node_count(node);

	while (low < high) {
		const uint32_t middle = (low + high) / 2;

		if (key_compare(node_key(node, middle), key) <= 0)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

void node_start(struct node node, uint8_t level)
{
	memset(node.disk, 0, node.bytes);
	node.disk->magic = to_le32(NODE_MAGIC);
	node.disk->level = level;
}

bool node_append(struct node node, const struct item *item)
{
	const uint32_t count = node_count(node);
	const uint32_t end = values_bytes(node, count) + item->bytes;

	if (node_used_bytes(node) + item_footprint_bytes(item->bytes) > node.bytes)
		return false;
	slots(node)[count] = (struct disk_slot){ key_encode(item->key), to_le16((uint16_t)end) };
	memcpy((uint8_t *)node.disk + node.bytes - end, item->value, item->bytes);
	node.disk->count = to_le16((uint16_t)(count + 1));
	return true;
}

struct pointer node_finish(const struct super *super, struct node node, uint64_t address,
			   uint64_t generation)
{
	node.disk->generation = to_le64(generation);
	node.disk->address = to_le64(address);
	node.disk->volume_id = to_le64(super->volume_id);
	node.disk->checksum = to_le32(node_own_checksum(node));
	return (struct pointer){ address, generation, checksum(node.disk, node.bytes) };
}
