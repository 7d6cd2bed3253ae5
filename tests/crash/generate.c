#include "crash/generate.h"

#include <linux/falloc.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "crash/model_data.h"
#include "util/random.h"

#define XATTR_NAMES 8
#define LEAST_FRAGMENTS 135

struct choice {
	struct generator *generator;
	const struct model *model;
};

static uint64_t below(const struct choice *choice, uint64_t limit)
{
	return random_below(&choice->generator->random, limit);
}

static bool one_in(const struct choice *choice, uint64_t odds)
{
	return below(choice, odds) == 0;
}

#define ONE_OF(choice, ...)                                                                        \
	((const uint64_t[]){                                                                       \
		__VA_ARGS__ })[below(choice, ARRAY_SIZE(((const uint64_t[]){ __VA_ARGS__ })))]

/* Nearly always of this type, if there is one. Type 0 is any. */
static const struct model_file *pick_file(const struct choice *choice, uint32_t type)
{
	const struct model_file *file = NULL;

	for (uint32_t tries = type && !one_in(choice, 40) ? 40 : 1; tries > 0; tries--) {
		file = choice->model->files.items[below(choice, choice->model->files.count)];
		if ((file->inode.mode & S_IFMT) == type)
			return file;
	}
	return type == S_IFDIR && !one_in(choice, 4) ? choice->model->files.items[0] : file;
}

/* The largest of a few. */
static const struct model_file *pick_large(const struct choice *choice, uint32_t tries)
{
	const struct model_file *best = pick_file(choice, S_IFREG);

	while (--tries) {
		const struct model_file *file = pick_file(choice, S_IFREG);

		best = file->inode.blocks > best->inode.blocks ? file : best;
	}
	return best;
}

static uint32_t pick_name(const struct choice *choice, const struct model_file *directory,
			  uint32_t existing_percent)
{
	if (directory->entries.count && below(choice, 100) < existing_percent)
		return directory->entries.items[below(choice, directory->entries.count)].name;
	if (one_in(choice, 50))
		return ONE_OF(choice, NAME_TOO_LONG, NAME_INVALID);
	return NAME_FIRST + below(choice, 2 * (uint64_t)choice->generator->most_files);
}

static uint64_t pick_length(const struct choice *choice)
{
	const uint64_t block = choice->model->block_bytes;
	const uint64_t limit = ONE_OF(choice, 100, VALUE_MAX_BYTES + 8, block, block, 3 * block,
				      8 * block, 24 * block, choice->generator->largest_bytes);
	const uint64_t length = 1 + below(choice, min_u64(limit, choice->generator->largest_bytes));

	return limit >= block && one_in(choice, 2) ? round_up(length, block) : length;
}

static uint64_t pick_offset(const struct choice *choice, const struct model_file *file)
{
	const uint64_t block = choice->model->block_bytes;
	const struct map *pages = &file->pages;
	uint64_t offset = 0;

	if (one_in(choice, 60))
		return ONE_OF(choice, 4 * GIB, GIB << 20, FILE_MAX_BYTES) -
		       below(choice, 3 * block);
	if (one_in(choice, 6))
		return ONE_OF(choice, 0, file->inode.size, below(choice, VALUE_MAX_BYTES));
	/* Near a block that the file has, however sparse it is. */
	for (uint32_t tries = 0; pages->count && tries < 8 && !offset; tries++)
		offset = pages->slots[below(choice, pages->capacity)].key * block;
	offset = sub_or_zero(offset, block) + ONE_OF(choice, 0, 0, 0, 1, 5) * block;
	return min_u64(offset + (one_in(choice, 2) ? below(choice, block) : 0), FILE_MAX_BYTES);
}

static struct timespec pick_time(const struct choice *choice)
{
	const time_t seconds = (time_t)below(choice, PRESENT_S) - PRESENT_S / 2;

	return (struct timespec){ seconds, (long)below(choice, NS_PER_S) };
}

static void pick_values(const struct choice *choice, struct inode *values)
{
	values->mode = below(choice, 010000);
	values->uid = below(choice, UINT32_MAX);
	values->gid = below(choice, UINT32_MAX);
	values->flags = below(choice, INODE_USER_FLAGS + 1);
	if (!one_in(choice, 6))
		values->flags &= ~(INODE_IMMUTABLE | INODE_APPEND);
	values->temperature = below(choice, TEMPERATURE_COLD + 1);
	values->atime = pick_time(choice);
	values->mtime = pick_time(choice);
	values->ctime = pick_time(choice);
}

static void fill_create(const struct choice *choice, struct op *op)
{
	const uint32_t type = one_in(choice, 3)
				      ? ONE_OF(choice, S_IFDIR, S_IFDIR, S_IFDIR, S_IFLNK, S_IFLNK,
					       S_IFCHR, S_IFBLK, S_IFIFO, S_IFSOCK)
				      : S_IFREG;

	pick_values(choice, &op->values);
	op->values.mode |= type;
	op->values.rdev = below(choice, UINT32_MAX);
	op->flags = ONE_OF(choice, 0, 022, 077);
	if (type == S_IFREG && one_in(choice, 10))
		op->name = NAME_NONE;
	if (type == S_IFLNK) {
		op->seed = random_next(&choice->generator->random) | 1;
		op->length = ONE_OF(choice, 1, 30, 200, VALUE_MAX_BYTES, VALUE_MAX_BYTES + 1,
				    FS_SYMLINK_MAX_BYTES, FS_SYMLINK_MAX_BYTES + 1);
	}
}

static void fill_names(const struct choice *choice, struct op *op)
{
	const struct model_file *directory = pick_file(choice, S_IFDIR);
	const struct model_file *other;

	op->number = directory->inode.number;
	op->name = pick_name(choice, directory, op->kind <= OP_LINK ? 5 : 95);
	if (op->kind == OP_CREATE) {
		fill_create(choice, op);
	} else if (op->kind == OP_LINK) {
		op->other = pick_file(choice, one_in(choice, 2) ? S_IFREG : 0)->inode.number;
	} else if (op->kind == OP_RENAME) {
		other = one_in(choice, 3) ? directory : pick_file(choice, S_IFDIR);
		op->flags = ONE_OF(choice, 0, 0, 0, 0, RENAME_NOREPLACE, RENAME_EXCHANGE,
				   RENAME_EXCHANGE, RENAME_WHITEOUT, below(choice, 8));
		op->other = other->inode.number;
		op->other_name = pick_name(choice, other, op->flags == RENAME_EXCHANGE ? 90 : 30);
		pick_values(choice, &op->values);
	}
}

static void fill_xattr(const struct choice *choice, struct op *op)
{
	const struct model_file *file = pick_file(choice, 0);

	op->number = file->inode.number;
	op->name = below(choice, NAME_FIRST + XATTR_NAMES);
	if (file->xattrs.count && !one_in(choice, op->kind == OP_SET_XATTR ? 2 : 8))
		op->name = file->xattrs.items[below(choice, file->xattrs.count)].name;
	op->seed = random_next(&choice->generator->random) | 1;
	op->flags = ONE_OF(choice, 0, 0, 0, XATTR_CREATE, XATTR_REPLACE);
	op->length = below(choice, ONE_OF(choice, 1, 50, 50, 1100, 1100, 5000));
	if (one_in(choice, op->kind == OP_GET_XATTR ? 2 : 30))
		op->length = XATTR_VALUE_MAX_BYTES + ONE_OF(choice, 0, 0, 1);
}

static void fill_range(const struct choice *choice, struct op *op)
{
	const struct model_file *file = pick_large(choice, 1 + below(choice, 2));

	op->number = file->inode.number;
	op->offset = pick_offset(choice, file);
	op->length = pick_length(choice);
	op->drop = ONE_OF(choice, 0, 0, FS_DROP_SETUID, FS_DROP_SETGID);
	if (op->kind == OP_WRITE)
		op->seed = random_next(&choice->generator->random) | 1;
	else if (op->kind == OP_ALLOCATE)
		op->flags = ONE_OF(choice, 0, FALLOC_FL_KEEP_SIZE, FALLOC_FL_ZERO_RANGE,
				   FALLOC_FL_ZERO_RANGE | FALLOC_FL_KEEP_SIZE,
				   FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
				   FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE);
	else if (op->kind == OP_SEEK)
		op->flags = ONE_OF(choice, SEEK_DATA, SEEK_HOLE);
	else
		op->length = min_u64(op->length, FS_MAX_IO_BYTES);
}

static void fill_change(const struct choice *choice, struct op *op)
{
	const bool resizing = one_in(choice, 3);
	const struct model_file *file = pick_file(choice, resizing ? S_IFREG : 0);

	op->number = file->inode.number;
	pick_values(choice, &op->values);
	op->values.size = pick_offset(choice, file) + one_in(choice, 2);
	op->flags = below(choice, 2 * FS_DROP_SETGID) & ~FS_SET_SIZE;
	op->flags &= below(choice, 2 * FS_DROP_SETGID);
	if (resizing)
		op->flags = FS_SET_SIZE | (one_in(choice, 3) ? op->flags : 0);
}

static enum op_kind pick_kind(const struct choice *choice)
{
	static const uint8_t weights[OP_KIND_COUNT] = {
		[OP_CREATE] = 12,   [OP_LINK] = 2,	   [OP_UNLINK] = 3,    [OP_RMDIR] = 2,
		[OP_RENAME] = 6,    [OP_WRITE] = 36,	   [OP_ALLOCATE] = 6,  [OP_CHANGE] = 7,
		[OP_SET_XATTR] = 4, [OP_REMOVE_XATTR] = 2, [OP_HOLD] = 1,      [OP_FORGET] = 3,
		[OP_RESETTLE] = 1,  [OP_STAT] = 1,	   [OP_LOOKUP] = 1,    [OP_LIST] = 1,
		[OP_READ] = 7,	    [OP_SEEK] = 2,	   [OP_GET_XATTR] = 2, [OP_LIST_XATTRS] = 1,
	};
	enum op_kind kind = 0;

	for (uint64_t roll = below(choice, 100); roll >= weights[kind]; kind++)
		roll -= weights[kind];
	return kind;
}

static struct op any_op(const struct choice *choice)
{
	struct op op = { .kind = pick_kind(choice) };

	switch (op.kind) {
	case OP_CREATE ... OP_RENAME:
	case OP_LOOKUP:
		fill_names(choice, &op);
		break;
	case OP_WRITE:
	case OP_ALLOCATE:
	case OP_READ:
	case OP_SEEK:
		fill_range(choice, &op);
		break;
	case OP_CHANGE:
		fill_change(choice, &op);
		break;
	case OP_SET_XATTR:
	case OP_REMOVE_XATTR:
	case OP_GET_XATTR:
		fill_xattr(choice, &op);
		break;
	default:
		op.number = pick_file(choice, op.kind == OP_LIST ? S_IFDIR : 0)->inode.number;
		op.offset = op.kind == OP_LIST ? ONE_OF(choice, 0, below(choice, 50)) : 0;
		op.flags = below(choice, 2);
		/* These do not look for the inode, so they cannot say that it is gone. */
		if (op.kind == OP_LIST || op.kind == OP_FORGET || op.kind == OP_RESETTLE)
			return op;
	}
	if (choice->model->last_deleted && op.kind != OP_LINK && one_in(choice, 100))
		op.number = choice->model->last_deleted;
	return op;
}

/* The next step towards being rid of the file. */
static struct op remove_op(const struct choice *choice, const struct model_file *file)
{
	const uint64_t number = file->inode.number;

	if (model_is_locked(file))
		return (struct op){ OP_CHANGE, number, .flags = FS_SET_FLAGS };
	for (size_t i = 0; i < choice->model->files.count; i++) {
		const struct model_file *directory = choice->model->files.items[i];

		for (size_t j = 0; j < directory->entries.count; j++) {
			if (directory->entries.items[j].number != number)
				continue;
			if (model_is_locked(directory))
				return (struct op){ OP_CHANGE, directory->inode.number,
						    .flags = FS_SET_FLAGS };
			return (struct op){ S_ISDIR(file->inode.mode) ? OP_RMDIR : OP_UNLINK,
					    directory->inode.number,
					    directory->entries.items[j].name };
		}
	}
	return (struct op){ OP_FORGET, number };
}

/* Frees most of the file, in one of the three ways that can take several steps. */
static struct op shrink_op(const struct choice *choice, const struct model_file *file)
{
	const uint64_t keep = below(choice, 4 * (uint64_t)choice->model->block_bytes);

	if (data_open(file) || one_in(choice, 3))
		return remove_op(choice, file);
	if (one_in(choice, 2))
		return (struct op){ OP_CHANGE, file->inode.number, .flags = FS_SET_SIZE,
				    .values.size = keep };
	return (struct op){ OP_ALLOCATE, file->inode.number, .offset = keep,
			    .length = ONE_OF(choice, GIB,
					     4 * LEAST_FRAGMENTS *
						     (uint64_t)choice->model->block_bytes),
			    .flags = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE };
}

/* Every other block. */
static struct op fragment_op(const struct choice *choice)
{
	struct generator *generator = choice->generator;
	const uint64_t block = choice->model->block_bytes;

	return (struct op){ OP_WRITE, generator->fragmented,
			    .offset = 2 * block * --generator->fragments_left, .length = block,
			    .seed = random_next(&generator->random) | 1 };
}

static uint64_t used_bytes(const struct model *model)
{
	uint64_t bytes = 0;

	for (size_t i = 0; i < model->files.count; i++) {
		const struct model_file *file = model->files.items[i];

		bytes += (file->inode.blocks + 1) * model->block_bytes;
		for (size_t j = 0; j < file->xattrs.count; j++)
			bytes += 3 * (uint64_t)file->xattrs.items[j].bytes;
	}
	return bytes;
}

struct op generate(struct generator *generator, const struct model *model)
{
	const struct choice choice = { generator, model };
	const struct model_file *file = model_find(model, generator->fragmented);

	if (generator->fragments_left)
		return fragment_op(&choice);
	if (file && one_in(&choice, 25)) {
		generator->fragmented = 0;
		return shrink_op(&choice, file);
	}
	if (used_bytes(model) > generator->budget_bytes && one_in(&choice, 2))
		return shrink_op(&choice, pick_large(&choice, 3));
	if (model->files.count > generator->most_files && one_in(&choice, 3))
		return remove_op(&choice, pick_file(&choice, 0));
	if (generator->fragments && !file && one_in(&choice, 400)) {
		generator->fragmented = pick_file(&choice, S_IFREG)->inode.number;
		generator->fragments_left = LEAST_FRAGMENTS + below(&choice, LEAST_FRAGMENTS);
		return fragment_op(&choice);
	}
	return any_op(&choice);
}
