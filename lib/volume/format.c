/* Writing a planned volume. */
#include "log/deallocate.h"
#include "volume/layout.h"
#include "volume/plan.h"
#include "volume/private.h"

static void deallocate_member(struct device *device, const struct super_member *member,
			      const struct geometry *geometry, const struct reporter *reporter)
{
	struct device_range range = { member->data_offset_bytes,
				      device->hints.capacity_bytes - member->data_offset_bytes };
	struct device_io io = { .op = DEVICE_DEALLOCATE,
				.ranges = &range,
				.range_count = 1,
				.unit_bytes = geometry->deallocate_unit_bytes };

	if (device->hints.can_deallocate && range_align_inwards(device, io.unit_bytes, &range) &&
	    device_run(device, &io) && io.result != -EOPNOTSUPP)
		report(reporter, REPORT_WARNING, "%s: cannot deallocate: %s", device->name,
		       strerror(-io.result));
}

int volume_format(const struct plan_member *members, const struct super *super,
		  const struct plan_options *options, struct error *error)
{
	const struct volume_options first_use = { .seed = options->seed | 1,
						  .fixed_time = true,
						  .time_s = options->time_s,
						  .reporter = options->reporter };
	struct device *devices[MAX_MEMBERS] = { NULL };
	struct volume *volume;
	int status = 0;
	int closed;

	for (uint32_t i = 0; i < super->member_count && !status; i++) {
		const struct super_member *member = &super->members[i];
		const struct geometry *geometry = &super->homes[member->home].geometry;

		devices[i] = members[i].device;
		hints_override(&devices[i]->hints, super->hint_bytes);
		status = layout_erase_header(devices[i], member, geometry, error);
		if (!status && !options->no_deallocate)
			deallocate_member(devices[i], member, geometry, &options->reporter);
	}
	status = status ?: volume_start(super, devices, &first_use, &volume, error);
	if (status)
		return status;
	status = fs_make_root(&volume->fs, options->root_uid, options->root_gid);
	closed = volume_close(volume);
	status = status ?: closed;
	if (status)
		return error_set(error, status, "%s: cannot write the new volume: %s",
				 devices[0]->name, strerror(-status));
	return 0;
}
