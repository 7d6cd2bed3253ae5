#include "anchor.h"

#include <fcntl.h>
#include <linux/loop.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <unistd.h>

#define LOOP_BYTES 512 /* too small to pass for a second copy of the member */
#define LOOP_ATTEMPTS 16

/* Returns the device's descriptor, or a negative errno: -EBUSY if someone else took it first. */
static int configure_loop(int control_fd, const struct loop_config *config, int access,
			  char path[PATH_MAX])
{
	const int index = ioctl(control_fd, LOOP_CTL_GET_FREE);
	int fd, result;

	if (index < 0)
		return -errno;
	snprintf(path, PATH_MAX, "/dev/loop%d", index);
	fd = open(path, access | O_CLOEXEC);
	if (fd < 0)
		return errno == ENXIO ? -EBUSY : -errno;
	if (!ioctl(fd, LOOP_CONFIGURE, config))
		return fd;
	result = -errno;
	close(fd);
	return result;
}

static int attach_loop(const char *image, bool read_only, char path[PATH_MAX])
{
	const int access = read_only ? O_RDONLY : O_RDWR;
	const int control_fd = open("/dev/loop-control", O_RDWR | O_CLOEXEC);
	const int image_fd = open(image, access | O_CLOEXEC);
	struct loop_config config = {
		.fd = (uint32_t)image_fd,
		.info = { .lo_sizelimit = LOOP_BYTES, .lo_flags = LO_FLAGS_AUTOCLEAR },
	};
	int result = control_fd < 0 || image_fd < 0 ? -ENODEV : -EBUSY;

	snprintf((char *)config.info.lo_file_name, LO_NAME_SIZE, "%s", image);
	for (int i = 0; i < LOOP_ATTEMPTS && result == -EBUSY; i++)
		result = configure_loop(control_fd, &config, access, path);
	if (image_fd >= 0)
		close(image_fd);
	if (control_fd >= 0)
		close(control_fd);
	return result;
}

static void set_source(struct anchor *anchor, const char *name)
{
	if (!realpath(name, anchor->source))
		snprintf(anchor->source, sizeof(anchor->source), "%s", name);
}

void anchor_take(struct anchor *anchor, const struct members *members, bool read_only)
{
	const char *first = members->devices[0]->name;
	const bool privileged = !geteuid();

	anchor->is_block = true;
	anchor->loop_fd = -1;
	for (size_t i = 0; privileged && i < members->count; i++) {
		struct device *device = members->devices[i];
		const char *node = device->hints.lba_bytes <= ANCHOR_BLOCK_BYTES
					   ? device_yield_claim(device)
					   : NULL;

		if (node) {
			set_source(anchor, node);
			return;
		}
	}
	if (privileged)
		anchor->loop_fd = attach_loop(first, read_only, anchor->source);
	anchor->is_block = anchor->loop_fd >= 0;
	if (!anchor->is_block)
		set_source(anchor, first);
}

void anchor_release(struct anchor *anchor)
{
	if (anchor->loop_fd >= 0)
		close(anchor->loop_fd);
	anchor->loop_fd = -1;
}
