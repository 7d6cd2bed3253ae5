#include "udev.h"

#include <blkid.h>
#include <stdio.h>
#include <uuid.h>

#include "cli/escape.h"
#include "volume/volume.h"

static void print_properties(const struct super *super)
{
	char uuid[UUID_STR_LEN];
	char label[ESCAPED_BYTES(LABEL_BYTES) + 4];

	uuid_unparse_lower(super->uuid, uuid);
	printf("ID_FS_TYPE=hintfs\nID_FS_USAGE=filesystem\nID_FS_VERSION=%u\n", super->version);
	printf("ID_FS_UUID=%s\nID_FS_UUID_ENC=%s\n", uuid, uuid);
	if (!super->label[0])
		return;
	if (!blkid_safe_string(super->label, label, sizeof(label)))
		printf("ID_FS_LABEL=%s\n", label);
	if (!blkid_encode_string(super->label, label, sizeof(label)))
		printf("ID_FS_LABEL_ENC=%s\n", label);
}

int udev_print(const char *name, struct error *error)
{
	const struct device_options options = { .path = DEVICE_PATH_SYNC, .read_only = true };
	struct loop *loop = loop_create(LOOP_CLOCK_REAL);
	struct device *device = NULL;
	struct super super;
	int result;

	if (!loop)
		return error_set(error, -ENOMEM, "out of memory");
	result = device_open(loop, name, &options, &device, error);
	if (!result) {
		result = volume_identify(device, &super, error);
		device_close(device);
	}
	if (!result)
		print_properties(&super);
	loop_destroy(loop);
	return result;
}
