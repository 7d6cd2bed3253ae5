#include "crash/survey.h"

#include <inttypes.h>
#include <stdlib.h>
#include <unistd.h>

#include "crash/model_data.h"
#include "inode/core.h"
#include "store/extent.h"
#include "support/allocations.h"
#include "util/checksum.h"

static int read_run(struct fs *fs, enum survey_depth depth, const struct model *model,
		    struct model_file *file, uint64_t offset, size_t length)
{
	struct fs_data data;
	const int error = fs_read(fs, file->inode.number, offset, length, &data);

	for (size_t at = 0; at < data.length; at += model->block_bytes) {
		const size_t take = min_u64(data.length - at, model->block_bytes);

		if (depth == SURVEY_HASHES && take == model->block_bytes)
			file->data_hash += hash_page(model, (offset + at) / model->block_bytes,
						     data.bytes + at);
		else
			data_edit_page(model, file, offset + at, data.bytes + at, take);
	}
	free(data.memory);
	return error ?: data.length == length ? 0 : -ENODATA;
}

static int read_data(struct fs *fs, enum survey_depth depth, const struct model *model,
		     struct model_file *file)
{
	const uint64_t number = file->inode.number;
	uint64_t offset = 0;
	uint64_t end;
	int error;

	while (!(error = fs_seek(fs, number, offset, SEEK_DATA, &offset)
				 ?: fs_seek(fs, number, offset, SEEK_HOLE, &end))) {
		for (size_t length; offset < end; offset += length) {
			length = min_u64(end - offset, 256 * KIB);
			error = read_run(fs, depth, model, file, offset, length);
			if (error)
				return error;
		}
	}
	return error == -ENXIO ? 0 : error;
}

/* No file operation tells where the reservations are, or how long the inline bytes. */
static int read_layout(struct fs *fs, struct model_file *file)
{
	struct extent extent;
	struct item item;
	struct txn txn;

	for (txn_begin(&txn, fs->store, TXN_READ); txn_attempt(&txn);) {
		txn.result = txn_get(&txn, key_make(file->inode.number, ITEM_INLINE, 0), &item);
		if (!txn.result)
			file->inline_bytes = item.bytes;
		if (txn.result != -ENOENT)
			continue;
		for (uint64_t block = 0;
		     !(txn.result = extent_find(&txn, &file->inode, block, UINT64_MAX, &extent));) {
			for (block = extent.block; block < extent_end(&extent); block++)
				data_reserve_block(file, block);
		}
	}
	return txn.result == -ENOENT ? 0 : txn.result;
}

static int read_xattrs(struct fs *fs, struct model_file *file)
{
	char value[XATTR_VALUE_MAX_BYTES];
	char names[8192];
	char text[NAME_TEXT_BYTES];
	const ssize_t length = fs_list_xattrs(fs, file->inode.number, true, names, sizeof(names));

	for (const char *name = names; name < names + (length > 0 ? length : 0);
	     name += strlen(name) + 1) {
		const ssize_t bytes =
			fs_get_xattr(fs, file->inode.number, name, value, sizeof(value));
		const uint32_t parsed = op_parse_name(name);

		if (bytes < 0 || strcmp(name, op_xattr_name(parsed, text)) != 0)
			return bytes < 0 ? (int)bytes : -EILSEQ;
		must_append(&file->xattrs,
			    ((struct model_xattr){ parsed, bytes, checksum(value, bytes) }));
	}
	return length < 0 ? (int)length : 0;
}

static int read_entries(struct fs *fs, struct model_file *directory)
{
	char text[NAME_TEXT_BYTES];
	struct entry entry;
	struct inode inode;
	int error;

	for (uint64_t slot = 0; !(error = fs_read_entry(fs, directory->inode.number, slot, &entry));
	     slot = entry.slot + 1) {
		const uint32_t name = op_parse_name(entry.name);

		if (name == NAME_NONE || strcmp(entry.name, op_name(name, text)) != 0)
			return -EILSEQ;
		error = fs_lookup(fs, directory->inode.number, entry.name, &inode);
		if (error || inode.number != entry.inode)
			return error ?: -EILSEQ;
		must_append(&directory->entries,
			    ((struct model_entry){ entry.slot, name, entry.inode, entry.type }));
	}
	return error == -ENOENT ? 0 : error;
}

static int read_file(struct fs *fs, uint64_t number, enum survey_depth depth, struct model *model)
{
	struct model_file *file;
	struct inode inode;
	int error;

	if (model_find(model, number))
		return 0;
	error = fs_get(fs, number, &inode);
	if (error)
		return error;
	file = model_add(model, &inode);
	error = read_xattrs(fs, file)
			?: S_ISDIR(inode.mode) ? read_entries(fs, file)
					       : read_data(fs, depth, model, file);
	if (!error && depth == SURVEY_BYTES)
		error = read_layout(fs, file);
	file->inode.flags &= INODE_USER_FLAGS;
	return error;
}

int survey_file(struct fs *fs, uint64_t number, enum survey_depth depth, struct model *model)
{
	size_t next = model->files.count;
	int error = read_file(fs, number, depth, model);

	for (; next < model->files.count && !error; next++) {
		const struct model_file *file = model->files.items[next];

		for (size_t i = 0; i < file->entries.count && !error; i++)
			error = read_file(fs, file->entries.items[i].number, depth, model);
	}
	return error;
}

int survey(struct fs *fs, uint64_t root, enum survey_depth depth, struct model *model)
{
	*model = (struct model){ .block_bytes = fs_block_bytes(fs), .root = root };
	return survey_file(fs, root, depth, model);
}

static void print_file(FILE *stream, const char *side, const struct model_file *file)
{
	const struct inode *inode = &file->inode;

	fprintf(stream,
		"  %s inode %" PRIu64 ": mode %" PRIo32 ", %" PRIu32 " links, size %" PRIu64
		", %" PRIu64 " blocks, %zu xattrs, attributes %016" PRIx64 ", data %016" PRIx64
		"\n",
		side, inode->number, inode->mode, inode->links, inode->size, inode->blocks,
		file->xattrs.count, hash_inode(inode), file->data_hash);
}

static size_t print_unmatched(FILE *stream, const char *side, const struct model *model,
			      const struct model *other, bool with_blocks)
{
	size_t count = 0;

	for (size_t i = 0; i < model->files.count; i++) {
		const struct model_file *file = model->files.items[i];
		const struct model_file *twin = model_find(other, file->inode.number);

		if (twin && model_file_hash(twin) == model_file_hash(file) &&
		    (!with_blocks || twin->inode.blocks == file->inode.blocks))
			continue;
		print_file(stream, side, file);
		count++;
	}
	return count;
}

size_t survey_compare(FILE *stream, const struct model *expected, const struct model *found,
		      bool with_blocks)
{
	const size_t count = print_unmatched(stream, "model ", expected, found, with_blocks);

	return count + print_unmatched(stream, "volume", found, expected, with_blocks);
}
