/*
 * What every backend shares: checking requests, cutting them into pieces of one command each,
 * bounding how many are in flight, retrying and counting. Nothing is allocated per request.
 *
 * Pieces travel in three lanes with separate slots, so neither bulk writes nor slow deallocations
 * can keep a read or a flush waiting for one.
 */
#ifndef HINTFS_DEVICE_QUEUE_H
#define HINTFS_DEVICE_QUEUE_H

#include "device/device.h"
#include "nvme/build.h"

#define QUEUE_SLOTS 128
#define QUEUE_DEALLOCATE_SLOTS 2 /* the first ones */
#define QUEUE_BULK_SLOTS 32
#define QUEUE_RETRIES 4

enum lane_id {
	LANE_URGENT,
	LANE_BULK,
	LANE_DEALLOCATE,
	LANE_COUNT,
};

struct piece {
	struct queue *queue;
	struct lane *lane;
	uint32_t slot; /* unique among those in flight, and below QUEUE_SLOTS */
	struct device_io *io;
	uint64_t offset_bytes;
	uint32_t length_bytes;
	uint8_t *data;
	struct device_range *ranges;
	uint32_t range_count;
	uint32_t retries;
	struct loop_timer retry;
	SLIST_ENTRY(piece) link;
};

struct lane {
	TAILQ_HEAD(, device_io) waiting;
	SLIST_HEAD(, piece) free;
};

struct queue {
	struct device device;
	/* Sends the piece. queue_complete() or queue_retry() follows, but not inside this call. */
	void (*start)(struct piece *piece);
	bool read_only;
	uint32_t in_flight;
	struct lane lanes[LANE_COUNT];
	TAILQ_HEAD(, device_io) unsent; /* have their result without any command */
	struct loop_timer unsent_timer;
	struct piece pieces[QUEUE_SLOTS];
	struct device_range ranges[QUEUE_DEALLOCATE_SLOTS][COMMAND_MAX_RANGES];
};

/* Sets up a zeroed queue. Returns 0 or -ENOMEM; queue_release() is due either way. */
int queue_init(struct queue *queue, struct loop *loop, const char *name,
	       const struct device_ops *ops, void (*start)(struct piece *piece));
void queue_release(struct queue *queue);

/* A device_ops.submit. */
void queue_submit(struct device *device, struct device_io *io);
/* `result` is 0 or a negative errno. */
void queue_complete(struct piece *piece, int result);
/* Starts the piece again after a pause, or completes it with `result` if it has had its tries. */
void queue_retry(struct piece *piece, int result);

#endif
