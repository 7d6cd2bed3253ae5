#include "store/chunk_reader.h"

#include <stdlib.h>

#include "log/member.h"
#include "log/segment.h"
#include "store/journal.h"

#define WINDOW_BYTES MIB
#define LOOK_BEYOND_BYTES (4 * MIB)

static uint32_t blocks_to_segment_end(const struct log *log, uint64_t address)
{
	const uint32_t size = log->homes[address_home(address)].segment_blocks;

	return size - (uint32_t)(address_block(address) % size);
}

/* Returns the blocks from one copy, reading ahead where that works. */
static int fetch(struct chunk_reader *reader, uint32_t member, uint64_t address, uint32_t blocks,
		 const void **data)
{
	struct log *log = reader->log;
	struct chunk_window *window =
		&reader->windows[log->homes[address_home(address)].members[0] != member];
	uint32_t wanted = min_u32(max_u32(blocks, WINDOW_BYTES / log->block_bytes),
				  blocks_to_segment_end(log, address));

	if (address < window->address || address + blocks > window->address + window->blocks) {
		window->blocks = 0;
		if (window->capacity_blocks < wanted) {
			free(window->data);
			window->data = device_buffer_alloc((size_t)wanted * log->block_bytes);
			window->capacity_blocks = window->data ? wanted : 0;
		}
		if (!window->data)
			return -ENOMEM;
		if (member_read(log, member, address, wanted, window->data, 0)) {
			const int error =
				member_read(log, member, address, blocks, window->data, 0);

			if (error)
				return error;
			wanted = blocks;
		}
		window->address = address;
		window->blocks = wanted;
	}
	*data = window->data + (address - window->address) * log->block_bytes;
	return 0;
}

static bool header_valid(const struct log *log, const struct disk_chunk *chunk, uint64_t address)
{
	const uint32_t room = blocks_to_segment_end(log, address);
	const uint32_t blocks = from_le32(chunk->blocks);
	const uint64_t next = from_le64(chunk->next);
	const uint64_t successor = from_le64(chunk->successor);

	if (from_le32(chunk->magic) != CHUNK_MAGIC ||
	    memcmp(chunk->uuid, log->super.uuid, UUID_BYTES) != 0 || !blocks || blocks > room ||
	    blocks > log->homes[address_home(address)].write_size_blocks ||
	    from_le32(chunk->payload_bytes) > (uint64_t)blocks * log->block_bytes - sizeof(*chunk))
		return false;
	/* Beyond the commits that the superblock vouches for, only its own session counts. */
	if (from_le64(chunk->commit) > log->super.head_commit &&
	    (!log->super.session || from_le64(chunk->session) != log->super.session))
		return false;
	if (successor && (!super_range_valid(&log->super, successor, 1) ||
			  successor != segment_address(log, segment_at(log, successor))))
		return false;
	return next && next == (blocks < room ? address + blocks : successor);
}

/* Any valid chunk at `address` on one member. */
static int read_chunk(struct chunk_reader *reader, uint32_t member, uint64_t address,
		      const struct disk_chunk **chunk)
{
	const void *data;
	int error = fetch(reader, member, address, 1, &data);

	if (error)
		return error;
	*chunk = data;
	if (!header_valid(reader->log, *chunk, address))
		return -ENOENT;
	error = fetch(reader, member, address, from_le32((*chunk)->blocks), &data);
	if (error)
		return error;
	/* The second fetch may have read the header again, and found it different. */
	*chunk = data;
	if (!header_valid(reader->log, *chunk, address) ||
	    fetch(reader, member, address, from_le32((*chunk)->blocks), &data) || data != *chunk)
		return -ENOENT;
	return from_le32((*chunk)->checksum) == chunk_checksum(*chunk) ? 0 : -ENOENT;
}

int chunk_find(struct chunk_reader *reader, uint64_t address, uint64_t commit, uint32_t index,
	       const struct disk_chunk **chunk)
{
	uint32_t members[MAX_COPIES];
	const uint32_t copies = log_readable_members(reader->log, address, members);
	int result = 0;

	for (uint32_t i = 0; i < copies; i++) {
		const int error = read_chunk(reader, members[i], address, chunk);

		if (!error && from_le64((*chunk)->commit) == commit &&
		    from_le32((*chunk)->index) == index) {
			reader->saw_bad_copy |= i > 0;
			return 0;
		}
		if (error == -ENOMEM)
			return error;
		/* An acknowledged commit is on every copy, so one that lacks it settles the matter.
		 */
		if (result != -ENOENT)
			result = error ?: -ENOENT;
	}
	return result;
}

int chunk_find_later(struct chunk_reader *reader, uint64_t address, uint64_t commit)
{
	const struct log *log = reader->log;
	const uint64_t end = address + min_u64(blocks_to_segment_end(log, address),
					       LOOK_BEYOND_BYTES / log->block_bytes);
	uint32_t members[MAX_COPIES];
	const uint32_t copies = log_readable_members(log, address, members);
	const struct disk_chunk *chunk;

	for (uint32_t i = 0; i < copies; i++) {
		for (uint64_t at = address; at < end; at++) {
			const int error = read_chunk(reader, members[i], at, &chunk);

			if (error == -ENOMEM)
				return error;
			if (!error && from_le64(chunk->commit) > commit)
				return 1;
		}
	}
	return 0;
}

void chunk_reader_destroy(struct chunk_reader *reader)
{
	for (uint32_t i = 0; i < MAX_COPIES; i++)
		free(reader->windows[i].data);
}
