/* What sysfs knows of block devices, and which generic node belongs to which namespace. */
#ifndef HINTFS_DEVICE_SYSFS_H
#define HINTFS_DEVICE_SYSFS_H

#include <limits.h>
#include <sys/types.h>

#include "util/base.h"

/* An attribute of the block device itself, such as a partition's "start". 0 if there is none. */
uint64_t sysfs_number(dev_t block, const char *attribute);
/* An attribute of the whole disk that `block` is, or is a partition of. 0 if there is none. */
uint64_t sysfs_disk_number(dev_t block, const char *attribute);
bool sysfs_disk_says(dev_t block, const char *attribute, const char *text);

/* Opens the /dev/ng* node of the namespace that holds `block`. Returns it or a negative errno. */
int sysfs_open_generic(dev_t block, int flags);
/* Finds the block node of a /dev/ng* node. -ENOTBLK if `generic` is another kind of device. */
int sysfs_find_block(const char *generic, dev_t number, char path[PATH_MAX]);

#endif
