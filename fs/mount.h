/* The kernel's mount: making it, changing it, and taking it away. */
#ifndef HINTFS_FS_MOUNT_H
#define HINTFS_FS_MOUNT_H

#include <limits.h>
#include <sys/ioctl.h>

#include "daemon.h"

/* What a later run of the mount helper asks of a running daemon. */
struct mount_description {
	char source[PATH_MAX]; /* as typed */
	uint32_t read_only;
};

#define MOUNT_DESCRIBE_IOCTL _IOR(0xc9, 2, struct mount_description)

/* Creates daemon->session and mounts it. Requests wait until they are served. */
int mount_attach(struct daemon *daemon, struct error *error);
/* Adjusts what can be adjusted only after INIT, where that is permitted. */
void mount_tune(const struct daemon *daemon);
/* Unmounts, unless that has happened, and ends the session. Harmless without one. */
void mount_detach(struct daemon *daemon);
void mount_describe(const struct daemon *daemon, struct mount_description *description);

/* Whether the mount on `directory` was made from the very same `source`. */
bool mount_exists(const char *source, const char *directory);
/* Applies the generic options to the mount on `directory`. */
int mount_change(const char *directory, const struct options *options, struct error *error);

#endif
