/*
 * golden make		writes the sample volumes, as NAME-MEMBER.img, into the current directory
 * golden list IMAGE...	mounts a volume, reads all of it, and prints a line for each path
 */
#include <inttypes.h>
#include <limits.h>

#include "golden/sample.h"
#include "util/checksum.h"

static void make_images(struct loop *loop)
{
	static struct sample samples[SAMPLE_KINDS];

	for (struct sample *sample = samples; sample < samples + SAMPLE_KINDS; sample++) {
		sample_make(sample, loop, sample - samples);
		for (size_t i = 0; i < sample->count; i++) {
			char name[64];
			FILE *file;

			snprintf(name, sizeof(name), "%s-%zu.img", sample->name, i);
			file = fopen(name, "w");
			require(file && fwrite(sample->disks[i]->bytes, RAMDISK_BYTES, 1, file));
			require(!fclose(file));
		}
	}
}

static void print_name(const char *name)
{
	for (const uint8_t *at = (const uint8_t *)name; *at; at++)
		printf(*at > ' ' && *at < 0x7f ? "%c" : "\\x%02x", *at);
}

static uint32_t contents_checksum(struct fs *fs, const struct inode *inode)
{
	struct fs_data data;
	uint32_t sum;

	if (!S_ISREG(inode->mode) && !S_ISLNK(inode->mode))
		return 0;
	require(!fs_read(fs, inode->number, 0, FS_MAX_IO_BYTES, &data));
	require(data.length == inode->size);
	sum = checksum(data.bytes, data.length);
	free(data.memory);
	return sum;
}

static void print_xattrs(struct fs *fs, uint64_t number)
{
	static char value[XATTR_VALUE_MAX_BYTES];
	char names[1024];
	const ssize_t length = fs_list_xattrs(fs, number, true, names, sizeof(names));

	require(length >= 0);
	for (const char *name = names; name < names + length; name += strlen(name) + 1) {
		const ssize_t bytes = fs_get_xattr(fs, number, name, value, sizeof(value));

		require(bytes >= 0);
		putchar(' ');
		print_name(name);
		printf("=%zd:%08x", bytes, checksum(value, bytes));
	}
}

static void list(struct fs *fs, const struct inode *inode, const char *path)
{
	struct entry entry;
	int error;

	print_name(*path ? path : "/");
	printf(" %" PRIu64 " %o %u %u:%u %x %x %u %" PRIu64 " %jd.%09ld %08x", inode->number,
	       inode->mode, inode->links, inode->uid, inode->gid, inode->rdev,
	       inode->flags & INODE_USER_FLAGS, inode->temperature, inode->size,
	       (intmax_t)inode->mtime.tv_sec, inode->mtime.tv_nsec, contents_checksum(fs, inode));
	print_xattrs(fs, inode->number);
	putchar('\n');
	for (uint64_t slot = 0; !(error = fs_read_entry(fs, inode->number, slot, &entry));
	     slot = entry.slot + 1) {
		char longer[PATH_MAX];
		struct inode child;

		require(!fs_lookup(fs, inode->number, entry.name, &child));
		snprintf(longer, sizeof(longer), "%s/%s", path, entry.name);
		list(fs, &child, longer);
	}
	require(error == -ENOENT);
}

/* The mount is writable, so it leaves the volume recovered. */
static void list_volume(struct loop *loop, char **names, size_t count)
{
	struct device *devices[SAMPLE_MAX_MEMBERS];
	struct volume *volume;
	struct inode root;

	require(count <= SAMPLE_MAX_MEMBERS);
	for (size_t i = 0; i < count; i++)
		require(!device_open(loop, names[i], &(struct device_options){ 0 }, &devices[i],
				     NULL));
	require(!volume_open(devices, count, &(struct volume_options){ .degraded = true }, &volume,
			     NULL));
	require(!fs_get(volume_fs(volume), OBJECT_ROOT, &root));
	list(volume_fs(volume), &root, "");
	require(!volume_close(volume));
	for (size_t i = 0; i < count; i++)
		device_close(devices[i]);
}

int main(int argc, char **argv)
{
	const bool making = argc == 2 && strcmp(argv[1], "make") == 0;
	struct loop *loop = loop_create(making ? LOOP_CLOCK_VIRTUAL : LOOP_CLOCK_REAL);

	require(loop && (making || (argc > 2 && strcmp(argv[1], "list") == 0)));
	if (making)
		make_images(loop);
	else
		list_volume(loop, argv + 2, argc - 2);
	loop_destroy(loop);
	return 0;
}
