/*
 * workload write|verify DIRECTORY UNTOUCHED_MIB OVERWRITES
 *
 * Fills two files in alternation, then overwrites random blocks of "busy" and leaves "untouched"
 * alone. Nine overwrites in ten go to a tenth of the file. `verify` goes through the same choices
 * without writing, and compares both files with the outcome.
 */
#include <err.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "fabric/stamp.h"
#include "util/base.h"
#include "util/random.h"

#define RUN_BLOCKS 32
#define BUSY_BLOCKS 2560
#define OVERWRITES_PER_SYNC 64

struct block {
	struct stamp stamp;
	uint64_t words[(STAMP_BLOCK_BYTES - sizeof(struct stamp)) / sizeof(uint64_t)];
};

struct file {
	const char *name;
	int fd;
	uint64_t blocks;
	uint32_t *versions; /* NULL for the untouched file */
};

static void make_blocks(const struct file *file, uint64_t first, size_t count, struct block *blocks)
{
	for (size_t i = 0; i < count; i++) {
		const uint64_t version = file->versions ? file->versions[first + i] + 1 : 0;
		const uint64_t base = random_mix(version << 32 | (first + i));

		blocks[i].stamp.magic = STAMP_MAGIC;
		blocks[i].stamp.kind = version > 2 ? STAMP_REPEATED : STAMP_OTHER;
		if (!version)
			blocks[i].stamp.kind = STAMP_UNTOUCHED;
		for (size_t j = 0; j < ARRAY_SIZE(blocks[i].words); j++)
			blocks[i].words[j] = base + j;
	}
}

static void write_blocks(const struct file *file, uint64_t first, size_t count)
{
	static struct block blocks[RUN_BLOCKS];
	const size_t bytes = count * STAMP_BLOCK_BYTES;

	make_blocks(file, first, count, blocks);
	if (pwrite(file->fd, blocks, bytes, (off_t)first * STAMP_BLOCK_BYTES) != (ssize_t)bytes)
		err(EXIT_FAILURE, "writing %s", file->name);
}

static void sync_file(const struct file *file)
{
	if (fsync(file->fd))
		err(EXIT_FAILURE, "syncing %s", file->name);
}

static void fill(const struct file *untouched, const struct file *busy)
{
	for (uint64_t first = 0; first < max_u64(untouched->blocks, busy->blocks);
	     first += RUN_BLOCKS) {
		if (first < untouched->blocks)
			write_blocks(untouched, first, RUN_BLOCKS);
		if (first < busy->blocks)
			write_blocks(busy, first, RUN_BLOCKS);
	}
	sync_file(untouched);
	sync_file(busy);
}

static void overwrite(const struct file *busy, uint64_t count, bool writing)
{
	uint64_t random = 1;

	for (uint64_t done = 1; done <= count; done++) {
		const uint64_t span = random_below(&random, 10) ? BUSY_BLOCKS / 10 : BUSY_BLOCKS;
		const uint64_t block = random_below(&random, span);

		busy->versions[block]++;
		if (writing)
			write_blocks(busy, block, 1);
		if (writing && (done % OVERWRITES_PER_SYNC == 0 || done == count))
			sync_file(busy);
	}
}

static void verify(const struct file *file)
{
	static struct block expected[RUN_BLOCKS], found[RUN_BLOCKS];

	for (uint64_t first = 0; first < file->blocks; first += RUN_BLOCKS) {
		make_blocks(file, first, RUN_BLOCKS, expected);
		if (read(file->fd, found, sizeof(found)) != sizeof(found) ||
		    memcmp(found, expected, sizeof(found)) != 0)
			errx(EXIT_FAILURE, "%s is wrong near block %" PRIu64, file->name, first);
	}
}

static void open_file(struct file *file, bool writing)
{
	file->fd = open(file->name, O_CLOEXEC | (writing ? O_WRONLY | O_CREAT : O_RDONLY), 0644);
	if (file->fd < 0)
		err(EXIT_FAILURE, "%s", file->name);
}

int main(int argc, char **argv)
{
	static uint32_t versions[BUSY_BLOCKS];
	struct file busy = { .name = "busy", .blocks = BUSY_BLOCKS, .versions = versions };
	struct file untouched = { .name = "untouched" };
	const bool writing = argc == 5 && !strcmp(argv[1], "write");

	if (argc != 5 || (!writing && strcmp(argv[1], "verify") != 0))
		errx(EXIT_FAILURE,
		     "usage: workload write|verify DIRECTORY UNTOUCHED_MIB OVERWRITES");
	if (chdir(argv[2]))
		err(EXIT_FAILURE, "%s", argv[2]);
	untouched.blocks = strtoull(argv[3], NULL, 10) * MIB / STAMP_BLOCK_BYTES;
	open_file(&untouched, writing);
	open_file(&busy, writing);
	if (writing)
		fill(&untouched, &busy);
	overwrite(&busy, strtoull(argv[4], NULL, 10), writing);
	if (!writing) {
		verify(&untouched);
		verify(&busy);
	}
	return EXIT_SUCCESS;
}
