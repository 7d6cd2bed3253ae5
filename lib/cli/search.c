#include "cli/search.h"

#include <dirent.h>
#include <libgen.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "cli/devname.h"
#include "cli/signature.h"
#include "device/sysfs.h"
#include "volume/volume.h"

#define SYSFS_BLOCK "/sys/class/block"
#define LEAST_MEMBER_BYTES (GEOMETRY_MIN_SEGMENTS * GEOMETRY_MIN_SEGMENT_BYTES)

static int examine(struct search *search, const char *name)
{
	const struct device_options options = { .path = DEVICE_PATH_SYNC, .read_only = true };
	struct candidate *candidate;
	struct signature signature;
	struct device *device;
	int result;

	for (size_t i = 0; i < search->found.count; i++)
		if (devname_same(search->found.items[i].name, name))
			return 0;
	if (array_reserve(&search->found, 1))
		return -ENOMEM;
	candidate = &search->found.items[search->found.count];
	result = device_open(search->loop, name, &options, &device, NULL);
	if (result)
		return result;
	result = volume_identify(device, &candidate->super, NULL);
	if (!result && !signature_supersedes(device, &candidate->super, &signature)) {
		candidate->name = strdup(name);
		if (candidate->name)
			search->found.count++;
		else
			result = -ENOMEM;
	}
	device_close(device);
	return result;
}

static int examine_image(struct search *search, const char *directory, const char *name)
{
	char path[PATH_MAX];
	struct stat status;

	if (snprintf(path, sizeof(path), "%s/%s", directory, name) >= (int)sizeof(path) ||
	    stat(path, &status) || !S_ISREG(status.st_mode) ||
	    (uint64_t)status.st_size < LEAST_MEMBER_BYTES)
		return 0;
	return examine(search, path);
}

/* A leg of a RAID or multipath device shows its holder's superblock, and is not the member. */
static bool has_holders(const char *directory, const char *name)
{
	char path[PATH_MAX];
	const struct dirent *entry;
	bool found = false;
	DIR *holders;

	snprintf(path, sizeof(path), "%s/%s/holders", directory, name);
	holders = opendir(path);
	if (!holders)
		return false;
	while (!found && (entry = readdir(holders)))
		found = entry->d_name[0] != '.';
	closedir(holders);
	return found;
}

static int examine_block_device(struct search *search, const char *directory, const char *name)
{
	char path[PATH_MAX];
	struct stat status;
	int result;

	/* Opening an optical or floppy drive moves machinery. */
	if (!strncmp(name, "sr", 2) || !strncmp(name, "fd", 2) || has_holders(directory, name))
		return 0;
	snprintf(path, sizeof(path), "/dev/%s", name);
	for (char *slash = strchr(path, '!'); slash; slash = strchr(slash, '!'))
		*slash = '/';
	if (stat(path, &status) || !S_ISBLK(status.st_mode) ||
	    !sysfs_number(status.st_rdev, "size"))
		return 0;
	result = examine(search, path);
	search->denied |= result == -EACCES || result == -EPERM;
	return result;
}

static int visit(struct search *search, const char *directory,
		 int (*examine_entry)(struct search *, const char *directory, const char *name))
{
	struct dirent **entries;
	const int count = scandir(directory, &entries, NULL, versionsort);
	int result = 0;

	if (count < 0)
		return errno == ENOMEM ? -ENOMEM : 0;
	for (int i = 0; i < count; i++) {
		if (!result && examine_entry(search, directory, entries[i]->d_name) == -ENOMEM)
			result = -ENOMEM;
		free(entries[i]);
	}
	free(entries);
	return result;
}

int search_block_devices(struct search *search)
{
	if (search->searched_block_devices)
		return 0;
	search->searched_block_devices = true;
	return visit(search, SYSFS_BLOCK, examine_block_device);
}

int search_beside(struct search *search, const char *name)
{
	char path[PATH_MAX];
	struct stat status;

	if (!devname_resolve(name, path) || stat(path, &status) || !S_ISREG(status.st_mode))
		return 0;
	return visit(search, dirname(path), examine_image);
}

void search_release(struct search *search)
{
	for (size_t i = 0; i < search->found.count; i++)
		free(search->found.items[i].name);
	free(search->found.items);
	*search = (struct search){ .loop = search->loop };
}
