#include "log/member.h"

#include <inttypes.h>
#include <stdlib.h>

#include "log/segment.h"

#define SECTOR_BYTES 512

static void batch_done(struct device_io *io)
{
	struct io_batch *batch = io->context;

	if (--batch->pending == 0)
		waitq_wake_all(&batch->done);
}

void batch_submit(struct io_batch *batch, struct device *device, struct device_io *io)
{
	io->done = batch_done;
	io->context = batch;
	batch->pending++;
	device_submit(device, io);
}

void batch_wait(struct loop *loop, struct io_batch *batch)
{
	while (batch->pending)
		loop_wait(loop, &batch->done);
}

int log_flush(struct log *log)
{
	const uint32_t count = log->super.member_count;
	struct device_io ios[MAX_MEMBERS];
	uint64_t covered[MAX_MEMBERS];
	struct io_batch batch = { 0 };

	if (log->error)
		return log->error;
	for (uint32_t i = 0; i < count; i++) {
		const struct member *member = &log->members[i];

		covered[i] = 0;
		if (!member->device || member->writes_done == member->writes_flushed)
			continue;
		covered[i] = member->writes_done;
		ios[i] = (struct device_io){ .op = DEVICE_FLUSH };
		batch_submit(&batch, member->device, &ios[i]);
	}
	batch_wait(log->loop, &batch);
	for (uint32_t i = 0; i < count; i++) {
		struct member *member = &log->members[i];

		if (covered[i] && ios[i].result)
			log_fail(log, ios[i].result, "%s: cannot flush", member->device->name);
		member->writes_flushed = max_u64(member->writes_flushed, covered[i]);
	}
	return log->error;
}

/* Round 0 overwrites each member's older copy, and round 1 the other. */
static int write_super_round(struct log *log, struct super *super, uint8_t round, uint32_t members)
{
	struct device_io ios[MAX_MEMBERS] = { 0 };
	struct io_batch batch = { 0 };

	for (uint8_t i = 0; i < super->member_count && !log->error; i++) {
		const struct super_member *member = &super->members[i];
		const uint32_t bytes = super->homes[member->home].geometry.write_unit_bytes;

		if (!(members >> i & 1) || !log->members[i].device || member->state == MEMBER_STALE)
			continue;
		super->copy = member->older_copy ^ round;
		ios[i] = (struct device_io){
			.op = DEVICE_WRITE,
			.lifetime = LIFETIME_METADATA,
			.offset_bytes = member->super_offset_bytes[super->copy],
			.length_bytes = bytes,
			.unit_bytes = bytes,
			.data = device_buffer_alloc(bytes),
		};
		if (!ios[i].data) {
			log_fail(log, -ENOMEM, "cannot write the superblock");
			break;
		}
		memset(ios[i].data, 0, bytes);
		super->member_index = i;
		super_encode(super, ios[i].data);
		log->stats.cause_bytes[CAUSE_SUPERBLOCK] += bytes;
		batch_submit(&batch, log->members[i].device, &ios[i]);
	}
	batch_wait(log->loop, &batch);
	for (uint32_t i = 0; i < super->member_count; i++) {
		log->members[i].writes_done += ios[i].data != NULL;
		if (ios[i].result)
			log_fail(log, ios[i].result, "%s: cannot write the superblock",
				 log->members[i].device->name);
		free(ios[i].data);
	}
	return log_flush(log);
}

int log_write_super(struct log *log)
{
	struct super super;
	uint32_t newcomers;
	int error;

	while (log->writing_super)
		loop_wait(log->loop, &log->super_written);
	if (!super_valid(&log->super))
		return log_fail(log, -EUCLEAN, "the new superblock would not be valid");
	log->writing_super = true;
	log->super.generation++;
	super = log->super;
	/* No superblock may name a member that a power cut could leave without one. */
	newcomers = log->newcomers;
	log->newcomers = 0;
	error = newcomers ? write_super_round(log, &super, 0, newcomers) : 0;
	error = error ?: write_super_round(log, &super, 0, ~newcomers);
	if (!error) {
		log->super.settled_generation = super.settled_generation = super.generation;
		error = write_super_round(log, &super, 1, UINT32_MAX);
	}
	log->writing_super = false;
	waitq_wake_all(&log->super_written);
	return error;
}

/* Of two reasons for finding no superblock, the one that says more. */
static int worse(int a, int b)
{
	if (a == -EOPNOTSUPP || b == -EMEDIUMTYPE)
		return a;
	return b;
}

/* Looks for one copy in the first `span_bytes` of its window. */
static int search_window(struct device *device, uint32_t copy, uint32_t span_bytes, uint8_t *buffer,
			 struct super *super)
{
	const uint64_t start = (uint64_t)copy * SUPER_WINDOW_BYTES;
	struct device_io io = {
		.op = DEVICE_READ,
		.offset_bytes = start,
		.length_bytes = (uint32_t)round_up(span_bytes + SUPER_BYTES - SECTOR_BYTES,
						   device->hints.lba_bytes),
		.data = buffer,
	};
	int error = -EMEDIUMTYPE;

	if (start + io.length_bytes > device->hints.capacity_bytes)
		return error;
	if (device_run(device, &io))
		return io.result;
	for (uint32_t at = 0; at < span_bytes && error != -EOPNOTSUPP; at += SECTOR_BYTES) {
		const int result = super_decode((const struct disk_super *)(buffer + at), super);

		if (result)
			error = worse(error, result);
		else if (super->copy == copy &&
			 super->members[super->member_index].super_offset_bytes[copy] == start + at)
			return 0;
	}
	return error;
}

static int read_super_copy(struct device *device, uint32_t copy, uint8_t *buffer,
			   struct super *super)
{
	/* Only an odd write unit or partition start moves a copy from the front of its window. */
	const int error = search_window(device, copy, SECTOR_BYTES, buffer, super);

	if (error != -EMEDIUMTYPE)
		return error;
	return search_window(device, copy, SUPER_WINDOW_BYTES, buffer, super);
}

int member_read_super(struct device *device, struct super *super)
{
	uint8_t *buffer = device_buffer_alloc(SUPER_WINDOW_BYTES + GEOMETRY_MAX_BLOCK_BYTES +
					      device->hints.lba_bytes);
	struct super second = { 0 };
	int first_error;
	int second_error;

	if (!buffer)
		return -ENOMEM;
	first_error = read_super_copy(device, 0, buffer, super);
	second_error = read_super_copy(device, 1, buffer, &second);
	free(buffer);
	/* Falling back on the other copy is for damage, not for a newer format or a lack of memory.
	 */
	if (first_error == -EOPNOTSUPP || first_error == -ENOMEM)
		return first_error;
	if (second_error == -EOPNOTSUPP)
		*super = second;
	if (second_error == -EOPNOTSUPP || second_error == -ENOMEM)
		return second_error;
	if (second_error)
		return first_error ? worse(first_error, second_error) : 0;
	if (first_error || (second.volume_id == super->volume_id && super_is_newer(&second, super)))
		*super = second;
	return 0;
}

int member_read(struct log *log, uint32_t member, uint64_t address, uint32_t blocks, void *data,
		uint32_t flags)
{
	struct device_io io = {
		.op = DEVICE_READ,
		.flags = flags,
		.offset_bytes = log_offset_bytes(log, member, address),
		.length_bytes = blocks * log->block_bytes,
		.data = data,
	};

	return device_run(log->members[member].device, &io);
}

int member_write(struct log *log, uint32_t member, uint64_t address, uint32_t blocks, void *data)
{
	struct device *device = log->members[member].device;
	struct device_io io = {
		.op = DEVICE_WRITE,
		.flags = DEVICE_IO_BULK,
		.lifetime = segment_at(log, address)->stream,
		.offset_bytes = log_offset_bytes(log, member, address),
		.length_bytes = blocks * log->block_bytes,
		.data = data,
		.unit_bytes = log->super.homes[address_home(address)].geometry.write_unit_bytes,
	};

	if (log->error)
		return log->error;
	if (device_run(device, &io))
		log_fail(log, io.result, "%s: cannot write at byte %" PRIu64, device->name,
			 io.offset_bytes);
	log->members[member].writes_done++;
	return log->error;
}

uint32_t log_readable_members(const struct log *log, uint64_t address, uint32_t members[MAX_COPIES])
{
	const struct home *home = &log->homes[address_home(address)];
	/* Alternating by segment shares the reads out, and keeps a stream of them on one member. */
	const uint32_t turn = segment_at(log, address)->index;
	uint32_t count = 0;

	for (uint32_t i = 0; i < home->member_count; i++) {
		const uint32_t member = home->members[(turn + i) % home->member_count];

		if (log->super.members[member].state == MEMBER_CURRENT)
			members[count++] = member;
	}
	if (count == 2 && log->members[members[0]].device->in_maintenance) {
		const uint32_t slow = members[0];

		members[0] = members[1];
		members[1] = slow;
	}
	return count;
}
