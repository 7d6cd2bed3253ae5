#include "populate.h"

#include <dirent.h>
#include <fts.h>
#include <inttypes.h>
#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "cli/meter.h"
#include "copy.h"
#include "util/array.h"
#include "util/map.h"
#include "volume/volume.h"

/* One filesystem under the tree. */
struct source {
	dev_t device;
	struct map copies; /* of files with several names, from inode to inode */
};

struct walk {
	const struct options *options;
	const struct reporter *reporter;
	struct copy copy;
	ARRAY(struct source) sources;
	struct stat images[MAX_MEMBERS]; /* zeroed for a member that is no file */
	struct meter meter;
	uint64_t files;
};

static volatile sig_atomic_t interrupted;

static void note_signal(int number)
{
	(void)number;
	interrupted = true;
}

/* Dying at once would leave a sound volume with part of the files. A second signal still does. */
static void catch_signals(void)
{
	static const int numbers[] = { SIGINT, SIGTERM, SIGHUP };
	const struct sigaction action = { .sa_handler = note_signal,
					  .sa_flags = (int)(SA_RESTART | SA_RESETHAND) };
	struct sigaction old;

	for (size_t i = 0; i < ARRAY_SIZE(numbers); i++)
		if (!sigaction(numbers[i], NULL, &old) && old.sa_handler != SIG_IGN)
			sigaction(numbers[i], &action, NULL);
}

static bool carry_on(void *context, const char *phase, uint64_t done, uint64_t total)
{
	struct walk *walk = context;
	char text[40];

	snprintf(text, sizeof(text), "%s file %" PRIu64, phase, walk->files);
	meter_show(&walk->meter, text, done, total);
	return !interrupted;
}

/* Where the inode number of a file's copy is kept, 0 until there is one. NULL without memory. */
static uint64_t *find_copy(struct walk *walk, const struct stat *status)
{
	size_t i = 0;

	while (i < walk->sources.count && walk->sources.items[i].device != status->st_dev)
		i++;
	if (i == walk->sources.count) {
		if (array_reserve(&walk->sources, 1))
			return NULL;
		walk->sources.items[walk->sources.count++] =
			(struct source){ .device = status->st_dev };
	}
	return map_insert(&walk->sources.items[i].copies, status->st_ino);
}

static bool is_member(const struct walk *walk, const struct stat *status)
{
	for (size_t i = 0; S_ISREG(status->st_mode) && i < walk->options->count; i++)
		if (walk->images[i].st_dev == status->st_dev &&
		    walk->images[i].st_ino == status->st_ino)
			return true;
	return false;
}

/*
 * Runs once the contents or children are in, so that no child inherits a default ACL or a group,
 * and no write drops a capability or moves a time.
 */
static int finish(const struct walk *walk, const FTSENT *entry, uint64_t number)
{
	const struct options *options = walk->options;
	const struct stat *status = entry->fts_statp;
	struct inode inode, values = {
		.mode = status->st_mode,
		.uid = options->has_owner ? options->plan.root_uid : status->st_uid,
		.gid = options->has_owner ? options->plan.root_gid : status->st_gid,
		.atime = status->st_atim,
		.mtime = status->st_mtim,
	};
	int result = fs_change(walk->copy.fs, number, FS_SET_UID | FS_SET_GID, &values, &inode);

	if (options->fixed_time) {
		if (values.mtime.tv_sec >= (time_t)options->plan.time_s)
			values.mtime = (struct timespec){ .tv_sec = (time_t)options->plan.time_s };
		values.atime = values.mtime; /* reading the source may have moved it */
	}
	if (!result)
		result = copy_xattrs(&walk->copy, entry->fts_accpath, number);
	if (result)
		return result;
	return fs_change(walk->copy.fs, number,
			 FS_SET_ATIME | FS_SET_MTIME | (S_ISLNK(values.mode) ? 0 : FS_SET_MODE),
			 &values, &inode);
}

static uint64_t number_of(const FTSENT *directory)
{
	return directory->fts_level == FTS_ROOTLEVEL ? OBJECT_ROOT
						     : (uint64_t)directory->fts_number;
}

static int create(const struct walk *walk, const FTSENT *entry, struct inode *inode)
{
	const struct stat *status = entry->fts_statp;
	const bool is_device = S_ISCHR(status->st_mode) || S_ISBLK(status->st_mode);
	char target[FS_SYMLINK_MAX_BYTES + 1] = "";
	const struct fs_new new = {
		.mode = status->st_mode & (S_IFMT | ACCESSPERMS),
		.rdev = is_device ? (uint32_t)status->st_rdev : 0,
		.target = S_ISLNK(status->st_mode) ? target : NULL,
	};

	if (new.target && readlink(entry->fts_accpath, target, FS_SYMLINK_MAX_BYTES) < 0)
		return -errno;
	return fs_create(walk->copy.fs, number_of(entry->fts_parent), entry->fts_name, &new, inode);
}

static int add_file(struct walk *walk, const FTSENT *entry)
{
	const struct stat *status = entry->fts_statp;
	uint64_t unshared = 0;
	uint64_t *copy =
		status->st_nlink > 1 && status->st_ino ? find_copy(walk, status) : &unshared;
	struct inode inode = { 0 };
	int result;

	if (is_member(walk, status)) {
		meter_clear(&walk->meter);
		report(walk->reporter, REPORT_WARNING, "%s: left out: it is the image being made",
		       entry->fts_path);
		return 0;
	}
	if (!copy)
		return -ENOMEM;
	if (*copy)
		return fs_link(walk->copy.fs, *copy, number_of(entry->fts_parent), entry->fts_name,
			       &inode);
	result = create(walk, entry, &inode);
	if (!result && S_ISREG(status->st_mode))
		result = copy_contents(&walk->copy, entry->fts_accpath, inode.number,
				       (uint64_t)status->st_size);
	*copy = inode.number;
	return result ? result : finish(walk, entry, inode.number);
}

static int visit(struct walk *walk, FTSENT *entry)
{
	struct inode inode = { 0 };
	int result = 0;

	switch (entry->fts_info) {
	case FTS_D:
		if (entry->fts_level != FTS_ROOTLEVEL)
			result = create(walk, entry, &inode);
		entry->fts_number = (long)inode.number;
		return result;
	case FTS_DP:
		return entry->fts_errno ? -entry->fts_errno : finish(walk, entry, number_of(entry));
	case FTS_DC:
		return -ELOOP;
	case FTS_DNR:
	case FTS_ERR:
	case FTS_NS:
		return entry->fts_errno ? -entry->fts_errno : -EIO;
	default:
		walk->files++;
		return add_file(walk, entry);
	}
}

static int compare_entries(const FTSENT **a, const FTSENT **b)
{
	return strcmp((*a)->fts_name, (*b)->fts_name);
}

static int copy_error(const char *path, int code, struct error *error)
{
	if (code == -EINTR)
		return error_set(error, code, "--root-dir: interrupted, so no volume was made");
	if (code == -ENOSPC)
		return error_set(error, code,
				 "--root-dir: the volume is full at %s; make it larger", path);
	return error_set(error, code, "--root-dir: cannot copy %s: %s", path,
			 code == -ENODATA ? "it changed meanwhile" : strerror(-code));
}

static int walk_tree(struct walk *walk, struct error *error)
{
	char root[PATH_MAX];
	char *roots[] = { root, NULL };
	FTSENT *entry;
	FTS *fts = NULL;
	int result = 0;

	if (realpath(walk->options->root_dir, root))
		fts = fts_open(roots, FTS_PHYSICAL, compare_entries);
	if (!fts)
		return copy_error(walk->options->root_dir, -errno, error);
	for (errno = 0; !result && (entry = fts_read(fts)); errno = 0) {
		result = interrupted ? -EINTR : visit(walk, entry);
		if (result)
			copy_error(entry->fts_path, result, error);
	}
	if (!result && errno)
		result = copy_error(root, -errno, error);
	fts_close(fts);
	return result;
}

static int fill(struct fs *fs, const struct options *options, const struct reporter *reporter,
		struct error *error)
{
	struct walk walk = { .options = options,
			     .reporter = reporter,
			     .copy = { fs, malloc(COPY_BUFFER_BYTES), { carry_on, &walk } } };
	int result;

	if (!walk.copy.buffer)
		return copy_error(options->root_dir, -ENOMEM, error);
	for (size_t i = 0; i < options->count; i++)
		stat(options->names[i], &walk.images[i]);
	catch_signals();
	meter_start(&walk.meter);
	result = walk_tree(&walk, error);
	meter_clear(&walk.meter);
	for (size_t i = 0; i < walk.sources.count; i++)
		map_clear(&walk.sources.items[i].copies);
	free(walk.sources.items);
	free(walk.copy.buffer);
	return result;
}

int populate(const struct plan_member *members, const struct options *options,
	     const struct reporter *reporter, struct error *error)
{
	const struct volume_options volume_options = {
		.no_deallocate = true,
		.seed = options->reproducible ? options->plan.seed | 1 : 0,
		.fixed_time = options->fixed_time,
		.time_s = options->plan.time_s,
		.reporter = *reporter,
	};
	struct device *devices[MAX_MEMBERS];
	struct volume *volume;
	int closed, result;

	for (size_t i = 0; i < options->count; i++)
		devices[i] = members[i].device;
	result = volume_open(devices, options->count, &volume_options, &volume, error);
	if (result)
		return result;
	result = fill(volume_fs(volume), options, reporter, error);
	closed = volume_close(volume);
	if (closed && !result)
		return error_set(error, closed, "%s: cannot finish writing: %s; check the devices",
				 members[0].device->name, strerror(-closed));
	return result;
}

int populate_check(const struct options *options, struct error *error)
{
	DIR *directory = opendir(options->root_dir);

	if (!directory)
		return error_set(error, -errno, "--root-dir: %s: %s; name a readable directory",
				 options->root_dir, strerror(errno));
	closedir(directory);
	return 0;
}
