#include "crash/model.h"

#include <stdlib.h>
#include <sys/xattr.h>

#include "crash/model_data.h"
#include "crash/model_names.h"
#include "support/allocations.h"
#include "util/checksum.h"

struct model_file *model_find(const struct model *model, uint64_t number)
{
	for (size_t i = 0; i < model->files.count; i++) {
		if (model->files.items[i]->inode.number == number)
			return model->files.items[i];
	}
	return NULL;
}

struct model_file *model_add(struct model *model, const struct inode *inode)
{
	struct model_file *file = must_allocate(sizeof(*file));

	*file = (struct model_file){ .inode = *inode };
	must_append(&model->files, file);
	return file;
}

static void file_free(struct model_file *file)
{
	data_destroy(file);
	free(file->entries.items);
	free(file->xattrs.items);
	free(file);
}

void model_collect(struct model *model, struct model_file *file)
{
	size_t index = 0;

	if (file->inode.links || file->holds)
		return;
	while (model->files.items[index] != file)
		index++;
	model->files.items[index] = model->files.items[--model->files.count];
	model->last_deleted = file->inode.number;
	file_free(file);
}

void model_drop_holds(struct model *model)
{
	for (size_t i = model->files.count; i-- > 0;) {
		model->files.items[i]->holds = 0;
		model_collect(model, model->files.items[i]);
	}
}

void model_destroy(struct model *model)
{
	for (size_t i = 0; i < model->files.count; i++)
		file_free(model->files.items[i]);
	free(model->files.items);
	free(model->steps.items);
	*model = (struct model){ 0 };
}

uint64_t model_file_hash(const struct model_file *file)
{
	uint64_t sum = file->data_hash + names_list(file, 0);

	for (size_t i = 0; i < file->xattrs.count; i++)
		sum += name_hash(0, &file->xattrs.items[i], sizeof(struct model_xattr));
	return hash_pair(hash_inode(&file->inode), sum);
}

struct fingerprint model_fingerprint(const struct model *model)
{
	struct fingerprint print = { 0 };

	for (size_t i = 0; i < model->files.count; i++) {
		const struct model_file *file = model->files.items[i];

		if (!file->inode.links)
			continue;
		print.hash += model_file_hash(file);
		print.least_blocks += file->inode.blocks;
	}
	print.most_blocks = print.least_blocks;
	return print;
}

uint64_t model_named_files(const struct model *model)
{
	uint64_t count = 0;

	for (size_t i = 0; i < model->files.count; i++)
		count += model->files.items[i]->inode.links > 0;
	return count;
}

void model_note_step(struct model *model, uint64_t more_blocks)
{
	struct fingerprint print = model_fingerprint(model);

	print.most_blocks += more_blocks;
	must_append(&model->steps, print);
}

static struct model_xattr *find_xattr(const struct model_file *file, uint32_t name)
{
	for (size_t i = 0; i < file->xattrs.count; i++) {
		if (file->xattrs.items[i].name == name)
			return &file->xattrs.items[i];
	}
	return NULL;
}

static int remove_xattr(struct model_file *file, uint32_t name)
{
	struct model_xattr *xattr = find_xattr(file, name);

	if (!xattr)
		return -ENODATA;
	*xattr = file->xattrs.items[--file->xattrs.count];
	return 0;
}

static int set_xattr(struct model_file *file, const struct op *op)
{
	const bool exists = find_xattr(file, op->name);
	uint8_t *bytes;

	if (op->flags == (exists ? XATTR_CREATE : XATTR_REPLACE))
		return exists ? -EEXIST : -ENODATA;
	remove_xattr(file, op->name);
	bytes = op_bytes(op);
	must_append(&file->xattrs,
		    ((struct model_xattr){ op->name, op->length, checksum(bytes, op->length) }));
	free(bytes);
	return 0;
}

static int change_xattr(struct model_file *file, const struct op *op)
{
	int error;

	if (model_is_locked(file))
		return -EPERM;
	error = op->kind == OP_SET_XATTR ? set_xattr(file, op) : remove_xattr(file, op->name);
	if (!error)
		file->inode.ctime = model_now();
	return error;
}

static struct outcome get_xattr(const struct model_file *file, const struct op *op)
{
	const struct model_xattr *xattr = find_xattr(file, op->name);

	if (!xattr)
		return (struct outcome){ -ENODATA };
	if (op->length && op->length < xattr->bytes)
		return (struct outcome){ -ERANGE };
	return (struct outcome){ xattr->bytes, op->length ? xattr->checksum : 0 };
}

static struct outcome list_xattrs(const struct model_file *file, bool with_trusted)
{
	struct outcome outcome = { 0 };
	char text[NAME_TEXT_BYTES];

	for (size_t i = 0; i < file->xattrs.count; i++) {
		const char *name = op_xattr_name(file->xattrs.items[i].name, text);

		if (!with_trusted && strstr(name, "trusted."))
			continue;
		outcome.result += (int64_t)strlen(name) + 1;
		outcome.answer += name_hash(0, name, strlen(name));
	}
	return outcome;
}

void model_drop_privileges(struct model_file *file, uint32_t drop)
{
	uint32_t *mode = &file->inode.mode;

	remove_xattr(file, NAME_CAPABILITY);
	if ((drop & FS_DROP_SETGID) || ((drop & FS_DROP_SETUID) && (*mode & S_IXGRP)))
		*mode &= ~S_ISGID;
	if (drop & FS_DROP_SETUID)
		*mode &= ~S_ISUID;
}

static void copy_fields(struct inode *inode, uint32_t fields, const struct inode *values)
{
	inode->ctime = fields & FS_SET_CTIME ? values->ctime : model_now();
	if (fields & FS_SET_MODE)
		inode->mode = (inode->mode & S_IFMT) | (values->mode & 07777);
	if (fields & FS_SET_UID)
		inode->uid = values->uid;
	if (fields & FS_SET_GID)
		inode->gid = values->gid;
	if (fields & FS_SET_ATIME)
		inode->atime = values->atime;
	if (fields & FS_SET_MTIME)
		inode->mtime = values->mtime;
	if (fields & FS_SET_FLAGS)
		inode->flags = values->flags;
	if (fields & FS_SET_TEMPERATURE)
		inode->temperature = values->temperature;
}

static int change(struct model *model, struct model_file *file, const struct op *op)
{
	const uint32_t owners = FS_SET_UID | FS_SET_GID | FS_SET_SIZE;
	const uint64_t old_blocks = file->inode.blocks;
	const int error = op->flags & FS_SET_SIZE ? data_open(file) : 0;

	if (error)
		return error;
	if (model_is_locked(file) &&
	    (op->flags & (owners | FS_SET_MODE | FS_SET_ATIME | FS_SET_MTIME)))
		return -EPERM;
	if (op->flags & FS_SET_SIZE)
		data_resize(model, file, op->values.size);
	copy_fields(&file->inode, op->flags, &op->values);
	if ((op->flags & (owners | FS_DROP_SETUID | FS_DROP_SETGID)) && !S_ISDIR(file->inode.mode))
		model_drop_privileges(file, op->flags);
	model_note_step(model, old_blocks - file->inode.blocks);
	return 0;
}

static struct outcome with_inode(int error, const struct model_file *file)
{
	return (struct outcome){ error, error ? 0 : hash_inode(&file->inode) };
}

/* The refusals that come before the file is even looked for. */
static int check_arguments(const struct op *op)
{
	const bool names_xattr =
		op->kind == OP_SET_XATTR || op->kind == OP_REMOVE_XATTR || op->kind == OP_GET_XATTR;

	if (op->kind == OP_SET_XATTR && op->length > XATTR_VALUE_MAX_BYTES)
		return -E2BIG;
	if (names_xattr && (op->name == NAME_TOO_LONG || op->name == NAME_INVALID))
		return op->name == NAME_TOO_LONG ? -ERANGE : -EOPNOTSUPP;
	if ((op->kind == OP_WRITE || op->kind == OP_ALLOCATE) &&
	    op->offset + op->length > FILE_MAX_BYTES)
		return -EFBIG;
	if (op->kind == OP_CHANGE && (op->flags & FS_SET_SIZE) && op->values.size > FILE_MAX_BYTES)
		return -EFBIG;
	if (op->kind == OP_CREATE && op->length > FS_SYMLINK_MAX_BYTES)
		return -ENAMETOOLONG;
	if (op->kind == OP_RENAME && (op->flags & RENAME_EXCHANGE) && op->flags != RENAME_EXCHANGE)
		return -EINVAL;
	return 0;
}

struct outcome model_apply(struct model *model, const struct op *op,
			   const struct circumstances *circumstances)
{
	struct model_file *file = model_find(model, op->number);
	int error = check_arguments(op);

	model->steps.count = 0;
	if (error || !file)
		return (struct outcome){ error ?: -ESTALE };
	switch (op->kind) {
	case OP_CREATE:
		error = names_create(model, &file, op, circumstances->created);
		return with_inode(error, file);
	case OP_LINK:
		error = names_link(model, file, op);
		return with_inode(error, model_find(model, op->other));
	case OP_UNLINK:
	case OP_RMDIR:
		return (struct outcome){ names_remove(model, file, op) };
	case OP_RENAME:
		return (struct outcome){ names_rename(model, file, op, circumstances->created) };
	case OP_WRITE:
		return (struct outcome){ data_write(model, file, op, circumstances->in_pieces) };
	case OP_ALLOCATE:
		return (struct outcome){ data_allocate(model, file, op, circumstances) };
	case OP_CHANGE:
		return with_inode(change(model, file, op), file);
	case OP_SET_XATTR:
	case OP_REMOVE_XATTR:
		return (struct outcome){ change_xattr(file, op) };
	case OP_HOLD:
		file->holds++;
		return with_inode(0, file);
	case OP_FORGET:
		file->holds -= file->holds > 0;
		model_collect(model, file);
		return (struct outcome){ 0 };
	case OP_STAT:
		return with_inode(0, file);
	case OP_LOOKUP:
		error = names_lookup(model, &file, op->name);
		return with_inode(error, file);
	case OP_LIST:
		return (struct outcome){ 0, names_list(file, op->offset) };
	case OP_READ:
		return data_read(model, file, op);
	case OP_SEEK:
		return data_seek(model, file, op);
	case OP_GET_XATTR:
		return get_xattr(file, op);
	case OP_LIST_XATTRS:
		return list_xattrs(file, op->flags);
	default:
		return (struct outcome){ 0 };
	}
}
