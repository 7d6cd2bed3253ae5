#include "device/queue.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>

#include "device/split.h"

#define FIRST_RETRY_NS NS_PER_MS

/* The use of device_io.scratch. */
enum {
	SCRATCH_BYTES, /* these two are a split_cursor */
	SCRATCH_RANGE,
	SCRATCH_IN_FLIGHT,
	SCRATCH_WAITING, /* the request is still in its lane */
};

static bool extent_valid(const struct hints *hints, uint64_t offset_bytes, uint64_t length_bytes)
{
	return offset_bytes % hints->lba_bytes == 0 && length_bytes % hints->lba_bytes == 0 &&
	       offset_bytes <= hints->capacity_bytes &&
	       length_bytes <= hints->capacity_bytes - offset_bytes;
}

/* Passthrough addresses the whole namespace, so only this keeps a partition within its bounds. */
static int check_request(const struct queue *queue, const struct device_io *io)
{
	const struct hints *hints = &queue->device.hints;

	if (io->op == DEVICE_FLUSH)
		return 0;
	if (io->op != DEVICE_READ && queue->read_only)
		return -EROFS;
	if (io->op == DEVICE_WRITE && io->lifetime >= LIFETIME_COUNT)
		return -EINVAL;
	if (io->op != DEVICE_DEALLOCATE)
		return extent_valid(hints, io->offset_bytes, io->length_bytes) ? 0 : -EINVAL;
	for (uint32_t i = 0; i < io->range_count; i++)
		if (!io->ranges[i].length_bytes ||
		    !extent_valid(hints, io->ranges[i].offset_bytes, io->ranges[i].length_bytes))
			return -EINVAL;
	return hints->can_deallocate ? 0 : -EOPNOTSUPP;
}

static bool needs_command(const struct queue *queue, const struct device_io *io)
{
	if (io->op == DEVICE_FLUSH)
		return !queue->read_only;
	return io->op == DEVICE_DEALLOCATE ? io->range_count : io->length_bytes;
}

static void finish_unsent(struct loop_timer *timer)
{
	struct queue *queue = container_of(timer, struct queue, unsent_timer);
	struct device_io *io;

	while ((io = TAILQ_FIRST(&queue->unsent))) {
		TAILQ_REMOVE(&queue->unsent, io, link);
		io->done(io);
	}
}

/* Makes `piece` the next command of its request. Returns whether that was the last. */
static bool cut_piece(struct piece *piece)
{
	struct device *device = &piece->queue->device;
	struct device_io *io = piece->io;
	struct split_cursor cursor = { io->scratch[SCRATCH_BYTES], io->scratch[SCRATCH_RANGE] };
	bool last = true;

	if (io->op == DEVICE_DEALLOCATE) {
		piece->range_count = split_deallocation(&device->hints, io, &cursor, piece->ranges);
		last = cursor.range == io->range_count;
	} else if (io->op != DEVICE_FLUSH) {
		piece->offset_bytes = io->offset_bytes + cursor.bytes;
		piece->data = (uint8_t *)io->data + cursor.bytes;
		piece->length_bytes = split_transfer(&device->hints, io, &cursor);
		last = cursor.bytes == io->length_bytes;
	}
	io->scratch[SCRATCH_BYTES] = cursor.bytes;
	io->scratch[SCRATCH_RANGE] = cursor.range;
	return last;
}

static void count_piece(const struct piece *piece)
{
	const struct hints *hints = &piece->queue->device.hints;
	struct device_stats *stats = &piece->queue->device.stats;

	stats->most_in_flight = max_u32(stats->most_in_flight, piece->queue->in_flight);
	switch (piece->io->op) {
	case DEVICE_READ:
		stats->reads++;
		stats->read_bytes += piece->length_bytes;
		break;
	case DEVICE_WRITE:
		split_count_write(hints, piece->offset_bytes, piece->length_bytes, stats);
		break;
	case DEVICE_FLUSH:
		stats->flushes++;
		break;
	case DEVICE_DEALLOCATE:
		for (uint32_t i = 0; i < piece->range_count; i++)
			split_count_range(hints, &piece->ranges[i], stats);
		break;
	}
}

static void run_lane(struct lane *lane)
{
	struct device_io *io;
	struct piece *piece;

	while ((io = TAILQ_FIRST(&lane->waiting)) && (piece = SLIST_FIRST(&lane->free))) {
		SLIST_REMOVE_HEAD(&lane->free, link);
		piece->io = io;
		piece->retries = 0;
		if (cut_piece(piece)) {
			TAILQ_REMOVE(&lane->waiting, io, link);
			io->scratch[SCRATCH_WAITING] = false;
		}
		io->scratch[SCRATCH_IN_FLIGHT]++;
		piece->queue->in_flight++;
		count_piece(piece);
		piece->queue->start(piece);
	}
}

void queue_submit(struct device *device, struct device_io *io)
{
	struct queue *queue = container_of(device, struct queue, device);
	struct lane *lane = &queue->lanes[LANE_URGENT];

	io->result = check_request(queue, io);
	if (io->result || !needs_command(queue, io)) {
		TAILQ_INSERT_TAIL(&queue->unsent, io, link);
		loop_timer_start(device->loop, &queue->unsent_timer, 0);
		return;
	}
	if (io->op == DEVICE_DEALLOCATE)
		lane = &queue->lanes[LANE_DEALLOCATE];
	else if (io->flags & DEVICE_IO_BULK)
		lane = &queue->lanes[LANE_BULK];
	memset(io->scratch, 0, sizeof(io->scratch));
	io->scratch[SCRATCH_WAITING] = true;
	TAILQ_INSERT_TAIL(&lane->waiting, io, link);
	run_lane(lane);
}

void queue_complete(struct piece *piece, int result)
{
	struct queue *queue = piece->queue;
	struct device_io *io = piece->io;
	const bool finished = !--io->scratch[SCRATCH_IN_FLIGHT] && !io->scratch[SCRATCH_WAITING];

	if (result) {
		queue->device.stats.errors++;
		if (!io->result)
			io->result = result;
	}
	queue->in_flight--;
	SLIST_INSERT_HEAD(&piece->lane->free, piece, link);
	run_lane(piece->lane);
	if (finished)
		io->done(io);
}

static void restart_piece(struct loop_timer *timer)
{
	struct piece *piece = container_of(timer, struct piece, retry);

	piece->queue->start(piece);
}

void queue_retry(struct piece *piece, int result)
{
	struct device *device = &piece->queue->device;
	const uint64_t pause_ns = FIRST_RETRY_NS << 2 * piece->retries;

	if (piece->retries == QUEUE_RETRIES || (piece->io->flags & DEVICE_IO_FAIL_FAST)) {
		queue_complete(piece, result);
		return;
	}
	piece->retries++;
	device->stats.retries++;
	loop_timer_start(device->loop, &piece->retry, loop_now_ns(device->loop) + pause_ns);
}

int queue_init(struct queue *queue, struct loop *loop, const char *name,
	       const struct device_ops *ops, void (*start)(struct piece *piece))
{
	queue->device.ops = ops;
	queue->device.loop = loop;
	queue->start = start;
	queue->unsent_timer.fire = finish_unsent;
	TAILQ_INIT(&queue->unsent);
	for (enum lane_id id = 0; id < LANE_COUNT; id++)
		TAILQ_INIT(&queue->lanes[id].waiting);
	for (uint32_t slot = 0; slot < QUEUE_SLOTS; slot++) {
		struct piece *piece = &queue->pieces[slot];

		piece->queue = queue;
		piece->slot = slot;
		piece->retry.fire = restart_piece;
		piece->lane = &queue->lanes[LANE_URGENT];
		if (slot < QUEUE_DEALLOCATE_SLOTS) {
			piece->lane = &queue->lanes[LANE_DEALLOCATE];
			piece->ranges = queue->ranges[slot];
		} else if (slot < QUEUE_DEALLOCATE_SLOTS + QUEUE_BULK_SLOTS) {
			piece->lane = &queue->lanes[LANE_BULK];
		}
		SLIST_INSERT_HEAD(&piece->lane->free, piece, link);
	}
	queue->device.name = strdup(name);
	return queue->device.name ? 0 : -ENOMEM;
}

void queue_release(struct queue *queue)
{
	assert(!queue->in_flight && TAILQ_EMPTY(&queue->unsent));
	if (queue->device.loop)
		loop_timer_stop(queue->device.loop, &queue->unsent_timer);
	free(queue->device.name);
}
