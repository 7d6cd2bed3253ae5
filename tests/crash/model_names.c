#include "crash/model_names.h"

#include "crash/model_data.h"
#include "support/allocations.h"

static bool is_directory(const struct model_file *file)
{
	return S_ISDIR(file->inode.mode);
}

static struct model_entry *find_entry(const struct model_file *directory, uint32_t name)
{
	for (size_t i = 0; i < directory->entries.count; i++) {
		if (directory->entries.items[i].name == name)
			return &directory->entries.items[i];
	}
	return NULL;
}

static struct model_file *find_child(const struct model *model, const struct model_file *directory,
				     uint32_t name)
{
	const struct model_entry *entry = find_entry(directory, name);

	return entry ? model_find(model, entry->number) : NULL;
}

static int check_name(uint32_t name)
{
	if (name == NAME_TOO_LONG)
		return -ENAMETOOLONG;
	return name == NAME_INVALID ? -EINVAL : 0;
}

static int check_writable(const struct model_file *directory)
{
	if (!directory)
		return -ESTALE;
	if (!is_directory(directory))
		return -ENOTDIR;
	if (!directory->inode.links)
		return -ENOENT;
	return directory->inode.flags & INODE_IMMUTABLE ? -EPERM : 0;
}

static int check_vacant(const struct model_file *directory, uint32_t name)
{
	return check_writable(directory) ?: check_name(name) ?: find_entry(directory, name) ? -EEXIST : 0;
}

static int check_removable(const struct model_file *directory, const struct model_file *file,
			   bool as_directory)
{
	if (model_is_locked(directory) || model_is_locked(file))
		return -EPERM;
	if (is_directory(file) != as_directory)
		return as_directory ? -ENOTDIR : -EISDIR;
	return file->entries.count ? -ENOTEMPTY : 0;
}

/* Slot 0 asks for a new one. A directory counts its "." along with its name. */
static void attach(struct model_file *directory, uint32_t name, uint64_t slot,
		   struct model_file *file)
{
	const struct model_entry entry = { slot ?: directory->inode.next_slot++, name,
					   file->inode.number, file->inode.mode >> 12 };

	must_append(&directory->entries, entry);
	directory->inode.size++;
	directory->inode.links += is_directory(file);
	model_touch(directory);
	file->inode.links += is_directory(file) ? 2 : 1;
	file->inode.parent = directory->inode.number;
	file->inode.ctime = model_now();
}

/* Returns the slot that the name had. */
static uint64_t detach(struct model_file *directory, uint32_t name, struct model_file *file)
{
	struct model_entry *entry = find_entry(directory, name);
	const uint64_t slot = entry->slot;

	*entry = directory->entries.items[--directory->entries.count];
	directory->inode.size--;
	directory->inode.links -= is_directory(file);
	model_touch(directory);
	file->inode.links -= is_directory(file) ? 2 : 1;
	file->inode.ctime = model_now();
	return slot;
}

static struct model_file *new_file(struct model *model, const struct model_file *directory,
				   uint64_t number, uint32_t mode, const struct inode *values)
{
	const struct inode *parent = &directory->inode;
	struct inode inode = {
		.number = number,
		.mode = mode,
		.uid = values->uid,
		.gid = parent->mode & S_ISGID ? parent->gid : values->gid,
		.temperature = parent->temperature,
		.atime = model_now(),
		.mtime = model_now(),
		.ctime = model_now(),
	};

	if (S_ISREG(mode) || S_ISDIR(mode))
		inode.flags = parent->flags & (INODE_NOATIME | INODE_NODUMP | INODE_SYNC);
	if (S_ISDIR(mode)) {
		inode.mode |= parent->mode & S_ISGID;
		inode.flags |= parent->flags & INODE_DIRSYNC;
		inode.next_slot = FIRST_SLOT;
	}
	if (S_ISCHR(mode) || S_ISBLK(mode))
		inode.rdev = values->rdev;
	return model_add(model, &inode);
}

int names_lookup(const struct model *model, struct model_file **file, uint32_t name)
{
	if (!is_directory(*file))
		return -ENOTDIR;
	*file = find_child(model, *file, name);
	return check_name(name) ?: *file ? 0 : -ENOENT;
}

int names_create(struct model *model, struct model_file **file, const struct op *op,
		 uint64_t number)
{
	struct model_file *directory = *file;
	const uint32_t mode = op->values.mode;
	const int error = check_vacant(directory, op->name);

	if (error)
		return error;
	*file = new_file(model, directory, number,
			 S_ISLNK(mode) ? S_IFLNK | 0777 : mode & ~op->flags, &op->values);
	if (S_ISLNK(mode))
		data_store(model, *file, op, false);
	if (op->name == NAME_NONE)
		(*file)->holds = 1;
	else
		attach(directory, op->name, 0, *file);
	return 0;
}

int names_link(struct model *model, struct model_file *directory, const struct op *op)
{
	struct model_file *file = model_find(model, op->other);
	const int error = file ? check_vacant(directory, op->name) : -ESTALE;

	if (error)
		return error;
	if (is_directory(file) || model_is_locked(file))
		return -EPERM;
	attach(directory, op->name, 0, file);
	return 0;
}

int names_remove(struct model *model, struct model_file *directory, const struct op *op)
{
	struct model_file *file = directory;
	const int error = check_writable(directory) ?: names_lookup(model, &file, op->name) ?:
			  check_removable(directory, file, op->kind == OP_RMDIR);

	if (error)
		return error;
	detach(directory, op->name, file);
	model_collect(model, file);
	return 0;
}

static int check_move(const struct model *model, const struct model_file *from,
		      const struct model_file *file, const struct model_file *to)
{
	if (model_is_locked(from) || model_is_locked(file))
		return -EPERM;
	for (; to; to = model_find(model, to->inode.parent)) {
		if (to == file)
			return -EINVAL;
		if (to->inode.number == model->root)
			break;
	}
	return 0;
}

int names_rename(struct model *model, struct model_file *from, const struct op *op,
		 uint64_t whiteout)
{
	struct model_file *to = model_find(model, op->other);
	const bool exchanging = op->flags & RENAME_EXCHANGE;
	struct model_file *file;
	struct model_file *target;
	uint64_t old_slot;
	uint64_t new_slot = 0;
	int error = check_writable(from) ?: check_writable(to) ?: check_name(op->name) ?:
		    check_name(op->other_name);

	if (error)
		return error;
	file = find_child(model, from, op->name);
	target = find_child(model, to, op->other_name);
	if (!file || (exchanging && !target))
		return -ENOENT;
	if (target && (op->flags & RENAME_NOREPLACE))
		return -EEXIST;
	if (target == file)
		return 0;
	error = check_move(model, from, file, to);
	if (!error && target)
		error = exchanging ? check_move(model, to, target, from)
				   : check_removable(to, target, is_directory(file));
	if (error)
		return error;

	old_slot = detach(from, op->name, file);
	if (target)
		new_slot = detach(to, op->other_name, target);
	else if (from == to && !(op->flags & RENAME_WHITEOUT))
		new_slot = old_slot;
	attach(to, op->other_name, new_slot, file);
	if (exchanging)
		attach(from, op->name, old_slot, target);
	else if (target)
		model_collect(model, target);
	if (op->flags & RENAME_WHITEOUT)
		attach(from, op->name, old_slot,
		       new_file(model, from, whiteout, S_IFCHR, &op->values));
	return 0;
}

uint64_t names_list(const struct model_file *directory, uint64_t slot)
{
	uint64_t sum = 0;

	for (size_t i = 0; i < directory->entries.count; i++) {
		const struct model_entry *entry = &directory->entries.items[i];

		if (entry->slot >= slot)
			sum += hash_entry(entry->slot, entry->name, entry->number, entry->type);
	}
	return sum;
}
