#include "golden/ramdisk.h"

#include <string.h>

void *ramdisk_edit(struct ramdisk *disk, uint64_t offset_bytes, uint64_t length_bytes)
{
	if (offset_bytes > RAMDISK_BYTES || length_bytes > RAMDISK_BYTES - offset_bytes)
		return NULL;
	for (uint64_t lba = offset_bytes / RAMDISK_LBA_BYTES;
	     lba * RAMDISK_LBA_BYTES < offset_bytes + length_bytes; lba++)
		disk->changed[lba] = true;
	return disk->bytes + offset_bytes;
}

static void execute(struct ramdisk *disk, struct device_io *io)
{
	io->result = 0;
	if (io->op != DEVICE_READ && io->op != DEVICE_WRITE)
		return;
	/* However forged the volume, the engine must keep to the device. */
	require(io->offset_bytes <= RAMDISK_BYTES &&
		io->length_bytes <= RAMDISK_BYTES - io->offset_bytes);
	require(io->offset_bytes % RAMDISK_LBA_BYTES == 0 &&
		io->length_bytes % RAMDISK_LBA_BYTES == 0);
	if (io->op == DEVICE_READ)
		memcpy(io->data, disk->bytes + io->offset_bytes, io->length_bytes);
	else
		memcpy(ramdisk_edit(disk, io->offset_bytes, io->length_bytes), io->data,
		       io->length_bytes);
}

static void complete(struct loop_timer *timer)
{
	struct ramdisk *disk = container_of(timer, struct ramdisk, timer);
	struct device_io *io;

	while ((io = TAILQ_FIRST(&disk->queue))) {
		TAILQ_REMOVE(&disk->queue, io, link);
		execute(disk, io);
		io->done(io);
	}
}

static void submit(struct device *device, struct device_io *io)
{
	struct ramdisk *disk = container_of(device, struct ramdisk, device);

	TAILQ_INSERT_TAIL(&disk->queue, io, link);
	loop_timer_start(device->loop, &disk->timer, loop_now_ns(device->loop) + NS_PER_US);
}

struct ramdisk *ramdisk_create(struct loop *loop, const char *name, uint64_t write_unit_bytes)
{
	static const struct device_ops ops = { .submit = submit };
	struct ramdisk *disk = calloc(1, sizeof(*disk));

	require(disk);
	disk->device = (struct device){
		.ops = &ops,
		.loop = loop,
		.name = strdup(name),
		.path = DEVICE_PATH_SYNC,
		.hints = { .lba_bytes = RAMDISK_LBA_BYTES,
			   .capacity_bytes = RAMDISK_BYTES,
			   .can_deallocate = true },
	};
	hints_set(&disk->device.hints, HINT_WRITE_GRANULARITY, write_unit_bytes, "test");
	disk->timer.fire = complete;
	TAILQ_INIT(&disk->queue);
	disk->bytes = calloc(1, RAMDISK_BYTES);
	disk->saved = calloc(1, RAMDISK_BYTES);
	require(disk->device.name && disk->bytes && disk->saved);
	return disk;
}

static void copy_changed(struct ramdisk *disk, uint8_t *to, const uint8_t *from)
{
	for (size_t at = 0; at < RAMDISK_BYTES; at += RAMDISK_LBA_BYTES) {
		if (disk->changed[at / RAMDISK_LBA_BYTES])
			memcpy(to + at, from + at, RAMDISK_LBA_BYTES);
	}
	memset(disk->changed, 0, sizeof(disk->changed));
}

void ramdisk_save(struct ramdisk *disk)
{
	copy_changed(disk, disk->saved, disk->bytes);
}

void ramdisk_restore(struct ramdisk *disk)
{
	copy_changed(disk, disk->bytes, disk->saved);
}
