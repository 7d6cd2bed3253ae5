/*
 * The daemon's side of hintctl. Requests arrive as the ioctl of control/protocol.h, on any file or
 * directory of the mount. Nothing here knows of FUSE.
 *
 * Anyone who can open a file may ask questions. Changing a file takes its owner or the volume's
 * (root, the daemon's user, or the owner of the root directory). Changing the volume takes the
 * volume's owner, and making the daemon open a device takes root or the daemon's user.
 */
#ifndef HINTFS_CONTROL_CONTROL_H
#define HINTFS_CONTROL_CONTROL_H

#include "cli/members.h"
#include "control/protocol.h"
#include "volume/volume.h"

struct control;

struct control_options {
	struct loop *loop;
	struct volume *volume;
	struct members *members; /* gains the devices that `grow` and `replace` attach */
	uint32_t daemon_uid;
	struct reporter reporter; /* hears of changes to the volume */
};

/* The classes of request whose latency `hintctl stats` shows. */
enum control_operation {
	OPERATION_LOOKUP,
	OPERATION_GETATTR,
	OPERATION_SETATTR,
	OPERATION_READ,
	OPERATION_WRITE,
	OPERATION_FSYNC,
	OPERATION_CREATE, /* also mkdir, mknod, symlink and link */
	OPERATION_REMOVE,
	OPERATION_RENAME,
	OPERATION_READDIR,
	OPERATION_XATTR,
	OPERATION_OTHER,
	OPERATION_COUNT,
};

/* NULL when out of memory. */
struct control *control_create(const struct control_options *options);
/*
 * Interrupts the work in progress, waits for it to end, and frees everything. Call it once no
 * control_ioctl() is running, and before volume_close(). Takes NULL.
 */
void control_destroy(struct control *control);

/*
 * Serves CONTROL_IOCTL for user `uid` on inode `number`, turning `message` into the answer. Call it
 * from a task: it waits, though never for more than a fraction of a second. Returns 0, after which
 * all of `message` goes back to the caller, or a negative errno.
 */
int control_ioctl(struct control *control, uint64_t number, uint32_t uid,
		  struct control_message *message);

/* Counts one finished operation. Never waits. */
void control_record(struct control *control, enum control_operation operation,
		    uint64_t duration_ns);

#endif
