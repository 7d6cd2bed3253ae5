#include "model/model.h"

#include <err.h>
#include <stdlib.h>
#include <string.h>

#include "volume/plan.h"

void model_check(int64_t result, const char *action)
{
	if (result < 0)
		errx(EXIT_FAILURE, "cannot %s: %s", action, strerror((int)-result));
}

static void check_explained(int result, const struct error *error)
{
	if (result)
		errx(EXIT_FAILURE, "%s", error->text);
}

struct sim_config model_profile(const char *profile, uint64_t capacity_bytes)
{
	struct sim_config config;
	struct error error;

	check_explained(sim_config_profile(&config, profile, capacity_bytes, &error), &error);
	return config;
}

static void format(struct model *model, bool mirror, bool no_deallocate)
{
	const struct plan_options options = {
		.uuid = { 1 }, .mirror = mirror, .seed = 1, .no_deallocate = no_deallocate
	};
	struct plan_member members[SIM_MAX_NAMESPACES];
	struct super super;
	struct error error;

	for (size_t i = 0; i < model->count; i++)
		members[i] = (struct plan_member){ .device = model->devices[i] };
	check_explained(volume_plan(members, model->count, &options, &super, &error), &error);
	check_explained(volume_format(members, &super, &options, &error), &error);
}

void model_open(struct model *model, const struct sim_config *config, bool mirror,
		struct volume_options options)
{
	const struct fs_new new = { .mode = S_IFREG | 0644 };
	struct inode inode;
	struct error error;

	*model = (struct model){ .loop = loop_create(LOOP_CLOCK_VIRTUAL),
				 .count = config->namespace_count };
	model_check(model->loop ? 0 : -ENOMEM, "create the loop");
	check_explained(sim_create(model->loop, config, &model->drive, &error), &error);
	for (size_t i = 0; i < model->count; i++)
		check_explained(device_open_sim(model->loop, model->drive, i + 1,
						&model->devices[i], &error),
				&error);
	format(model, mirror, options.no_deallocate);
	options.seed = 1;
	options.atime = ATIME_NEVER;
	check_explained(volume_open(model->devices, model->count, &options, &model->volume, &error),
			&error);
	model->fs = volume_fs(model->volume);
	model_check(fs_create(model->fs, OBJECT_ROOT, "file", &new, &inode), "create the file");
	model->file = inode.number;
}

void model_close(struct model *model)
{
	model_check(volume_close(model->volume), "close the volume");
	for (size_t i = 0; i < model->count; i++)
		device_close(model->devices[i]);
	sim_release(model->drive);
	loop_destroy(model->loop);
}

void model_write(struct model *model, uint64_t offset_bytes, size_t length_bytes)
{
	static uint8_t data[MIB];
	ssize_t written;

	if (!data[0])
		memset(data, 0xa5, sizeof(data));
	written = fs_write(model->fs, model->file, offset_bytes, data, length_bytes, 0);
	model_check(written, "write");
	model_check((size_t)written == length_bytes ? 0 : -ENOSPC, "write it all");
}

void model_fill(struct model *model, uint64_t file_bytes)
{
	for (uint64_t offset_bytes = 0; offset_bytes < file_bytes; offset_bytes += MIB)
		model_write(model, offset_bytes, min_u64(MIB, file_bytes - offset_bytes));
	model->file_bytes = file_bytes;
	model_sync(model);
}

void model_sync(struct model *model)
{
	model_check(fs_sync(model->fs), "sync");
}

struct log_stats model_log_stats(struct model *model)
{
	struct volume_info info;

	volume_info(model->volume, &info);
	return info.stats;
}
