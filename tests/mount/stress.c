/*
 * Usage: stress SEED PROCESSES OPERATIONS, in the directory to be stressed.
 *
 * The processes check their reads against a model in memory. Each has a file to itself, and a
 * stripe of a file that all share, whose edges fall inside blocks. Between those operations they
 * race each other on a few shared names, where only the errors that a race can cause are accepted.
 */
#include <dirent.h>
#include <err.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "util/base.h"
#include "util/random.h"

#define FILE_BYTES (4 * MIB)
#define STRIPE_BYTES (300 * KIB + 123)
#define MAX_IO_BYTES (256 * KIB)
#define NAMES 6

#define MUST(condition)                                                                            \
	do {                                                                                       \
		if (!(condition))                                                                  \
			err(EXIT_FAILURE, "line %d: %s", __LINE__, #condition);                    \
	} while (0)

/* A range of a file that one process alone changes. */
struct region {
	int fd;
	size_t start;
	size_t capacity;
	size_t size;
	uint8_t *model;
};

struct span {
	size_t offset;
	size_t length;
};

static uint64_t state;

static size_t below(size_t limit)
{
	return random_below(&state, limit);
}

static struct span pick_span(const struct region *region)
{
	const size_t offset = below(region->capacity);
	const size_t most = min_u64(MAX_IO_BYTES >> below(12), region->capacity - offset);

	return (struct span){ offset, 1 + below(most) };
}

static void grow_to(struct region *region, size_t size)
{
	region->size = max_u64(region->size, size);
}

static void scramble(struct region *region, struct span span)
{
	const uint64_t pattern = random_next(&state);

	for (size_t i = 0; i < span.length; i++)
		region->model[span.offset + i] = (pattern >> i % 57) + i / 251;
}

static void verify(const struct region *region, struct span span)
{
	static uint8_t bytes[FILE_BYTES];
	const size_t expected = min_u64(span.length, sub_or_zero(region->size, span.offset));

	MUST(pread(region->fd, bytes, span.length, region->start + span.offset) ==
	     (ssize_t)expected);
	if (memcmp(bytes, region->model + span.offset, expected))
		errx(EXIT_FAILURE, "wrong data in the %zu bytes at %zu", expected,
		     region->start + span.offset);
}

static void write_plainly(struct region *region, struct span span)
{
	scramble(region, span);
	MUST(pwrite(region->fd, region->model + span.offset, span.length,
		    region->start + span.offset) == (ssize_t)span.length);
	grow_to(region, span.offset + span.length);
}

static void write_mapped(struct region *region, struct span span)
{
	const size_t mapped = region->start + region->size;
	uint8_t *mapping;

	if (span.offset + span.length > region->size)
		return;
	mapping = mmap(NULL, mapped, PROT_READ | PROT_WRITE, MAP_SHARED, region->fd, 0);
	MUST(mapping != MAP_FAILED);
	scramble(region, span);
	memcpy(mapping + region->start + span.offset, region->model + span.offset, span.length);
	MUST(!munmap(mapping, mapped));
}

static void allocate(struct region *region, struct span span)
{
	static const int modes[] = { 0, FALLOC_FL_KEEP_SIZE, FALLOC_FL_ZERO_RANGE,
				     FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE };
	const int mode = modes[below(ARRAY_SIZE(modes))];

	MUST(!fallocate(region->fd, mode, region->start + span.offset, span.length));
	if (mode & (FALLOC_FL_ZERO_RANGE | FALLOC_FL_PUNCH_HOLE))
		memset(region->model + span.offset, 0, span.length);
	if (!(mode & FALLOC_FL_KEEP_SIZE))
		grow_to(region, span.offset + span.length);
}

static void resize(struct region *region, size_t size)
{
	MUST(!ftruncate(region->fd, size));
	memset(region->model + size, 0, sub_or_zero(region->size, size));
	region->size = size;
}

static void copy(struct region *to, const struct region *from)
{
	const struct span source = pick_span(from);
	const size_t offset = below(to->capacity - source.length);
	off_t in = from->start + source.offset, out = offset;

	MUST(copy_file_range(from->fd, &in, to->fd, &out, source.length, 0) ==
	     (ssize_t)source.length);
	memcpy(to->model + offset, from->model + source.offset, source.length);
	grow_to(to, offset + source.length);
}

static void change_contents(struct region *own, struct region *stripe)
{
	struct region *region = below(3) ? own : stripe;
	const struct span span = pick_span(region);
	const size_t choice = below(32);

	if (choice < 10)
		write_plainly(region, span);
	else if (choice < 13)
		write_mapped(region, span);
	else if (choice < 16)
		allocate(region, span);
	else if (choice < 17)
		resize(own, below(own->capacity));
	else if (choice < 19)
		copy(own, stripe);
	else if (choice < 20)
		MUST(!fsync(region->fd));
	else if (choice < 24)
		MUST(!posix_fadvise(region->fd, 0, 0, POSIX_FADV_DONTNEED));
	else
		verify(region, span);
}

static void pick_path(char path[16])
{
	int length = sprintf(path, "n%zu", below(NAMES));

	for (size_t depth = below(3); depth; depth--)
		length += sprintf(path + length, "/n%zu", below(NAMES));
}

static int append_to(const char *path)
{
	static const char bytes[6000] = "appended";
	const int fd = open(path, O_CREAT | O_WRONLY | O_APPEND, 0644);

	if (fd < 0)
		return -1;
	MUST(write(fd, bytes, 1 + below(sizeof(bytes))) > 0);
	return close(fd);
}

static int list(const char *path)
{
	DIR *directory = opendir(path);

	if (!directory)
		return -1;
	for (errno = 0; readdir(directory);)
		continue;
	MUST(!errno);
	return closedir(directory);
}

static int change_names(const char *path, const char *other)
{
	static const char value[2000] = "value";

	switch (below(10)) {
	case 0:
		return mkdir(path, 0755);
	case 1:
		return rmdir(path);
	case 2:
		return append_to(path);
	case 3:
		return link(path, other);
	case 4:
		return rename(path, other);
	case 5:
		return renameat2(AT_FDCWD, path, AT_FDCWD, other, RENAME_EXCHANGE);
	case 6:
		return setxattr(path, "user.stress", value, below(sizeof(value)), 0);
	case 7:
		return list(path);
	default:
		return unlink(path);
	}
}

static void race_on_names(void)
{
	char path[16], other[16];

	pick_path(path);
	pick_path(other);
	if (change_names(path, other) && errno != ENOENT && errno != EEXIST && errno != ENOTDIR &&
	    errno != EISDIR && errno != ENOTEMPTY && errno != EINVAL && errno != EPERM)
		err(EXIT_FAILURE, "%s, %s", path, other);
}

static void run_process(size_t index, uint64_t operations)
{
	static uint8_t own_model[FILE_BYTES], stripe_model[STRIPE_BYTES];
	struct region own = { .capacity = FILE_BYTES, .model = own_model };
	struct region stripe = { open("shared", O_RDWR), index * STRIPE_BYTES, STRIPE_BYTES,
				 STRIPE_BYTES, stripe_model };
	char name[32];

	snprintf(name, sizeof(name), "own%zu", index);
	own.fd = open(name, O_CREAT | O_EXCL | O_RDWR, 0644);
	MUST(own.fd >= 0 && stripe.fd >= 0);
	for (uint64_t i = 0; i < operations; i++) {
		change_contents(&own, &stripe);
		race_on_names();
	}
	MUST(!posix_fadvise(own.fd, 0, 0, POSIX_FADV_DONTNEED));
	verify(&own, (struct span){ 0, FILE_BYTES });
	verify(&stripe, (struct span){ 0, STRIPE_BYTES });
}

int main(int argc, char **argv)
{
	const size_t processes = argc == 4 ? strtoul(argv[2], NULL, 0) : 0;
	int status, result = EXIT_SUCCESS;

	if (!processes)
		errx(EXIT_FAILURE, "usage: stress SEED PROCESSES OPERATIONS");
	warnx("seed %s", argv[1]);
	MUST(!mknod("shared", S_IFREG | 0644, 0) && !truncate("shared", processes * STRIPE_BYTES));
	for (size_t i = 0; i < processes; i++) {
		const pid_t child = fork();

		MUST(child >= 0);
		if (!child) {
			state = random_mix(strtoull(argv[1], NULL, 0)) ^ random_mix(i + 1000);
			run_process(i, strtoull(argv[3], NULL, 0));
			return EXIT_SUCCESS;
		}
	}
	while (wait(&status) > 0) {
		if (status)
			result = EXIT_FAILURE;
	}
	return result;
}
