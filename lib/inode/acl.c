#include "inode/acl.h"

#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "inode/xattr.h"

#define BASE_ENTRIES 3

struct acl_entry {
	le16 tag;
	le16 permissions;
	le32 id;
};

/* The entries that the mode's three classes stand for: owner, group or mask, other. */
struct acl_classes {
	size_t index[BASE_ENTRIES];
	size_t count; /* of all entries */
};

static struct acl_entry *entries(const void *value)
{
	return (struct acl_entry *)((const le32 *)value + 1);
}

/* Returns whether the ACL is well formed. */
static bool parse(const void *value, size_t bytes, struct acl_classes *classes)
{
	const uint32_t named = ACL_USER | ACL_GROUP;
	const uint32_t base = ACL_USER_OBJ | ACL_GROUP_OBJ | ACL_OTHER;
	uint32_t seen = 0;

	if (bytes < sizeof(le32) || (bytes - sizeof(le32)) % sizeof(struct acl_entry) ||
	    from_le32(*(const le32 *)value) != POSIX_ACL_XATTR_VERSION)
		return false;
	*classes =
		(struct acl_classes){ .count = (bytes - sizeof(le32)) / sizeof(struct acl_entry) };
	for (size_t i = 0; i < classes->count; i++) {
		const uint32_t tag = from_le16(entries(value)[i].tag);

		/* The tags are single bits that rise in the order in which they must come. */
		if (__builtin_popcount(tag) != 1 || tag > ACL_OTHER || seen >= 2 * tag ||
		    (seen & tag & ~named) || from_le16(entries(value)[i].permissions) > 7)
			return false;
		seen |= tag;
		if (!(tag & named))
			classes->index[(tag > ACL_USER_OBJ) + (tag == ACL_OTHER)] = i;
	}
	return (seen & base) == base && (!(seen & named) || (seen & ACL_MASK));
}

static uint32_t mode_of(const void *value, const struct acl_classes *classes)
{
	uint32_t mode = 0;

	for (uint32_t i = 0; i < BASE_ENTRIES; i++)
		mode = mode << 3 | from_le16(entries(value)[classes->index[i]].permissions);
	return mode;
}

/* Stores the ACL with the inode's mode written into it, unless the mode alone says as much. */
static int store_access(struct txn *txn, struct inode *inode, void *value, size_t bytes,
			const struct acl_classes *classes)
{
	for (uint32_t i = 0; i < BASE_ENTRIES; i++)
		entries(value)[classes->index[i]].permissions =
			to_le16((uint16_t)(inode->mode >> (6 - 3 * i) & 7));
	return classes->count > BASE_ENTRIES ? xattr_set(txn, inode, XATTR_ACCESS_ACL, value, bytes)
					     : 0;
}

int acl_set(struct txn *txn, struct inode *inode, const char *name, const void *value, size_t bytes)
{
	const bool access = strcmp(name, XATTR_ACCESS_ACL) == 0;
	struct acl_classes classes = { 0 };
	int error;

	if (S_ISLNK(inode->mode))
		return -EOPNOTSUPP;
	if (bytes > sizeof(le32) && !parse(value, bytes, &classes))
		return -EINVAL;
	if (!access && classes.count && !S_ISDIR(inode->mode))
		return -EACCES;
	if (access && classes.count)
		inode->mode = (inode->mode & ~0777U) | mode_of(value, &classes);
	if (classes.count > (access ? BASE_ENTRIES : 0))
		return xattr_set(txn, inode, name, value, bytes);
	error = xattr_remove(txn, inode, name);
	return error == -ENODATA ? 0 : error;
}

/* On success the caller frees `*value`. */
static int load(struct txn *txn, const struct inode *inode, const char *name, void **value,
		size_t *bytes, struct acl_classes *classes)
{
	const int error = xattr_load(txn, inode, name, value, bytes);

	if (error || parse(*value, *bytes, classes))
		return error;
	free(*value);
	return -EUCLEAN;
}

int acl_follow_mode(struct txn *txn, struct inode *inode)
{
	struct acl_classes classes;
	size_t bytes;
	void *value;
	int error = load(txn, inode, XATTR_ACCESS_ACL, &value, &bytes, &classes);

	if (error)
		return error == -ENODATA ? 0 : error;
	error = store_access(txn, inode, value, bytes, &classes);
	free(value);
	return error;
}

int acl_inherit(struct txn *txn, const struct inode *directory, struct inode *inode, uint32_t umask)
{
	struct acl_classes classes;
	size_t bytes;
	void *value;
	int error;

	if (S_ISLNK(inode->mode))
		return 0;
	error = load(txn, directory, XATTR_DEFAULT_ACL, &value, &bytes, &classes);
	if (error == -ENODATA)
		inode->mode &= ~(umask & 0777);
	if (error)
		return error == -ENODATA ? 0 : error;
	if (S_ISDIR(inode->mode))
		error = xattr_set(txn, inode, XATTR_DEFAULT_ACL, value, bytes);
	inode->mode &= ~0777U | mode_of(value, &classes);
	error = error ?: store_access(txn, inode, value, bytes, &classes);
	free(value);
	return error;
}
