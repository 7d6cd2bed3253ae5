#include "copy.h"

#include <fcntl.h>
#include <linux/limits.h>
#include <stdlib.h>
#include <string.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "util/array.h"

static bool is_zero(const uint8_t *bytes, size_t length)
{
	return !bytes[0] && !memcmp(bytes, bytes + 1, length - 1);
}

static int write_all(struct fs *fs, uint64_t number, uint64_t offset, const uint8_t *bytes,
		     size_t length)
{
	for (size_t done = 0; done < length;) {
		const ssize_t written =
			fs_write(fs, number, offset + done, bytes + done, length - done, 0);

		if (written <= 0)
			return written ? (int)written : -ENOSPC;
		done += (size_t)written;
	}
	return 0;
}

/* Writes the runs of blocks in the buffer that are not zero. */
static int write_runs(const struct copy *copy, uint64_t number, uint64_t offset, size_t length)
{
	const size_t block_bytes = fs_block_bytes(copy->fs);
	int result = 0;

	for (size_t start = 0, end = 0; !result && start < length; start = end += block_bytes) {
		while (end < length &&
		       !is_zero(copy->buffer + end, min_u64(block_bytes, length - end)))
			end += block_bytes;
		result = write_all(copy->fs, number, offset + start, copy->buffer + start,
				   min_u64(end, length) - start);
	}
	return result;
}

static int read_all(int fd, uint8_t *bytes, size_t length, uint64_t offset)
{
	for (size_t done = 0; done < length;) {
		const ssize_t got = pread(fd, bytes + done, length - done, (off_t)(offset + done));

		if (got <= 0)
			return got ? -errno : -ENODATA;
		done += (size_t)got;
	}
	return 0;
}

static int copy_blocks(const struct copy *copy, int fd, uint64_t number, uint64_t size_bytes)
{
	int result = 0;

	for (uint64_t offset = 0; !result && offset < size_bytes; offset += COPY_BUFFER_BYTES) {
		const off_t data = lseek(fd, (off_t)offset, SEEK_DATA);
		size_t length;

		if (data < 0 && errno == ENXIO)
			break;
		if (data >= 0)
			offset = round_down((uint64_t)data, COPY_BUFFER_BYTES);
		length = min_u64(COPY_BUFFER_BYTES, sub_or_zero(size_bytes, offset));
		result = progress_step(&copy->progress, "copying", offset, size_bytes);
		if (!result)
			result = read_all(fd, copy->buffer, length, offset);
		if (!result)
			result = write_runs(copy, number, offset, length);
	}
	return result;
}

int copy_contents(const struct copy *copy, const char *path, uint64_t number, uint64_t size_bytes)
{
	const struct inode values = { .size = size_bytes };
	struct inode inode;
	int fd, result;

	if (!size_bytes)
		return 0;
	fd = open(path, O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC);
	if (fd < 0)
		return -errno;
	result = copy_blocks(copy, fd, number, size_bytes);
	close(fd);
	return result ? result : fs_change(copy->fs, number, FS_SET_SIZE, &values, &inode);
}

static int compare_names(const void *a, const void *b)
{
	return strcmp(*(const char *const *)a, *(const char *const *)b);
}

int copy_xattrs(const struct copy *copy, const char *path, uint64_t number)
{
	char *list = (char *)copy->buffer;
	uint8_t *value = copy->buffer + XATTR_LIST_MAX;
	const ssize_t list_bytes = llistxattr(path, list, XATTR_LIST_MAX);
	ARRAY(const char *) names = { 0 };
	int result;

	if (list_bytes <= 0)
		return !list_bytes || errno == ENOTSUP ? 0 : -errno;
	result = array_reserve(&names, (size_t)list_bytes);
	if (result)
		return result;
	for (const char *name = list; name < list + list_bytes; name += strlen(name) + 1)
		names.items[names.count++] = name;
	qsort(names.items, names.count, sizeof(*names.items), compare_names);
	for (size_t i = 0; !result && i < names.count; i++) {
		const ssize_t bytes = lgetxattr(path, names.items[i], value, XATTR_SIZE_MAX);

		result = bytes < 0 ? -errno
				   : fs_set_xattr(copy->fs, number, names.items[i], value,
						  (size_t)bytes, 0, 0);
	}
	free(names.items);
	return result;
}
