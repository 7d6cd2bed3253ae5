#include "model/rig.h"

#include <err.h>
#include <stdlib.h>
#include <string.h>

#include "volume/plan.h"

void rig_check(int64_t result, const char *action)
{
	if (result < 0)
		errx(EXIT_FAILURE, "cannot %s: %s", action, strerror((int)-result));
}

static void check_explained(int result, const struct error *error)
{
	if (result)
		errx(EXIT_FAILURE, "%s", error->text);
}

struct sim_config rig_profile(const char *profile, uint64_t capacity_bytes)
{
	struct sim_config config;
	struct error error;

	check_explained(sim_config_profile(&config, profile, capacity_bytes, &error), &error);
	return config;
}

static void format(struct rig *rig, bool mirror, bool no_deallocate)
{
	const struct plan_options options = {
		.uuid = { 1 }, .mirror = mirror, .seed = 1, .no_deallocate = no_deallocate
	};
	struct plan_member members[SIM_MAX_NAMESPACES];
	struct super super;
	struct error error;

	for (size_t i = 0; i < rig->count; i++)
		members[i] = (struct plan_member){ .device = rig->devices[i] };
	check_explained(volume_plan(members, rig->count, &options, &super, &error), &error);
	check_explained(volume_format(members, &super, &options, &error), &error);
}

void rig_open(struct rig *rig, const struct sim_config *config, bool mirror,
	      struct volume_options options)
{
	const struct fs_new new = { .mode = S_IFREG | 0644 };
	struct inode inode;
	struct error error;

	*rig = (struct rig){ .loop = loop_create(LOOP_CLOCK_VIRTUAL),
			     .count = config->namespace_count };
	rig_check(rig->loop ? 0 : -ENOMEM, "create the loop");
	check_explained(sim_create(rig->loop, config, &rig->drive, &error), &error);
	for (size_t i = 0; i < rig->count; i++)
		check_explained(
			device_open_sim(rig->loop, rig->drive, i + 1, &rig->devices[i], &error),
			&error);
	format(rig, mirror, options.no_deallocate);
	options.seed = 1;
	options.atime = ATIME_NEVER;
	check_explained(volume_open(rig->devices, rig->count, &options, &rig->volume, &error),
			&error);
	rig->fs = volume_fs(rig->volume);
	rig_check(fs_create(rig->fs, OBJECT_ROOT, "file", &new, &inode), "create the file");
	rig->file = inode.number;
}

void rig_close(struct rig *rig)
{
	rig_check(volume_close(rig->volume), "close the volume");
	for (size_t i = 0; i < rig->count; i++)
		device_close(rig->devices[i]);
	sim_release(rig->drive);
	loop_destroy(rig->loop);
}

void rig_write(struct rig *rig, uint64_t offset_bytes, size_t length_bytes)
{
	static uint8_t data[MIB];
	ssize_t written;

	if (!data[0])
		memset(data, 0xa5, sizeof(data));
	written = fs_write(rig->fs, rig->file, offset_bytes, data, length_bytes, 0);
	rig_check(written, "write");
	rig_check((size_t)written == length_bytes ? 0 : -ENOSPC, "write it all");
}

void rig_fill(struct rig *rig, uint64_t file_bytes)
{
	for (uint64_t offset_bytes = 0; offset_bytes < file_bytes; offset_bytes += MIB)
		rig_write(rig, offset_bytes, min_u64(MIB, file_bytes - offset_bytes));
	rig->file_bytes = file_bytes;
	rig_sync(rig);
}

void rig_sync(struct rig *rig)
{
	rig_check(fs_sync(rig->fs), "sync");
}

struct log_stats rig_log_stats(struct rig *rig)
{
	struct volume_info info;

	volume_info(rig->volume, &info);
	return info.stats;
}
