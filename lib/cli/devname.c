#include "cli/devname.h"

#include <mntent.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "device/sysfs.h"
#include "sim/sim.h"

bool devname_is_simulated(const char *name)
{
	return !strncmp(name, SIM_NAME_PREFIX, strlen(SIM_NAME_PREFIX));
}

bool devname_resolve(const char *name, char path[PATH_MAX])
{
	struct stat status;

	if (devname_is_simulated(name) || stat(name, &status))
		return false;
	if (S_ISCHR(status.st_mode))
		return !sysfs_find_block(name, status.st_rdev, path);
	return (S_ISREG(status.st_mode) || S_ISBLK(status.st_mode)) && realpath(name, path);
}

static bool stat_resolved(const char *name, struct stat *status)
{
	char path[PATH_MAX];

	return devname_resolve(name, path) && !stat(path, status);
}

/* For images that are yet to be created. */
static bool same_entry(const char *a, const char *b)
{
	const char *a_base = basename(a), *b_base = basename(b);
	char a_directory[PATH_MAX], b_directory[PATH_MAX];
	struct stat first, second;

	snprintf(a_directory, sizeof(a_directory), "%.*s.", (int)(a_base - a), a);
	snprintf(b_directory, sizeof(b_directory), "%.*s.", (int)(b_base - b), b);
	return !strcmp(a_base, b_base) && !stat(a_directory, &first) &&
	       !stat(b_directory, &second) && first.st_dev == second.st_dev &&
	       first.st_ino == second.st_ino;
}

bool devname_same(const char *a, const char *b)
{
	struct stat first, second;

	if (!stat_resolved(a, &first) || !stat_resolved(b, &second))
		return !strcmp(a, b) || same_entry(a, b);
	if (S_ISBLK(first.st_mode) && S_ISBLK(second.st_mode))
		return first.st_rdev == second.st_rdev;
	return first.st_dev == second.st_dev && first.st_ino == second.st_ino;
}

/* Root mounts an image by way of a loop device. */
static bool is_loop_over(const char *source, const char *path)
{
	static const char prefix[] = "/dev/loop";
	char attribute[PATH_MAX], backing[PATH_MAX + 1];
	size_t length;
	FILE *file;

	if (strncmp(source, prefix, strlen(prefix)))
		return false;
	snprintf(attribute, sizeof(attribute), "/sys/block/loop%s/loop/backing_file",
		 source + strlen(prefix));
	file = fopen(attribute, "re");
	if (!file)
		return false;
	length = fread(backing, 1, sizeof(backing), file);
	fclose(file);
	return length == strlen(path) + 1 && !memcmp(backing, path, length - 1);
}

static bool is_source(const char *source, const char *path)
{
	return !strcmp(source, path) || is_loop_over(source, path) ||
	       (!strncmp(source, "/dev/", strlen("/dev/")) && devname_same(source, path));
}

bool devname_mounted(const char *name, char directory[PATH_MAX])
{
	char path[PATH_MAX], line[3 * PATH_MAX];
	struct mntent entry;
	bool found = false;
	FILE *table;

	if (!devname_resolve(name, path))
		return false;
	table = setmntent("/proc/self/mounts", "re");
	if (!table)
		return false;
	while (!found && getmntent_r(table, &entry, line, sizeof(line)))
		found = is_source(entry.mnt_fsname, path);
	if (found)
		snprintf(directory, PATH_MAX, "%s", entry.mnt_dir);
	endmntent(table);
	return found;
}
