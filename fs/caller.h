/*
 * Who made a request. The kernel checks access itself; these answer the few questions that it
 * leaves to the filesystem. When in doubt they say no.
 */
#ifndef HINTFS_FS_CALLER_H
#define HINTFS_FS_CALLER_H

#include <linux/capability.h>

#include "daemon.h"

/* Only root counts: anyone else's capabilities may be those of a user namespace. */
bool caller_is_capable(fuse_req_t request, unsigned int capability);
/* Whether a change by the caller may leave a file of this group setgid. */
bool caller_keeps_setgid(fuse_req_t request, uint32_t gid);
/* The FS_DROP_* bits that a change to `inode` needs, given that it is not a privileged one. */
uint32_t caller_drops(fuse_req_t request, const struct inode *inode);

#endif
