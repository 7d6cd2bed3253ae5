/*
 * The only code that reads FUSE's wire format. It adds what libfuse 3.14 lacks: KILLPRIV_V2,
 * SYNCFS, TMPFILE and STATX. Everything else passes through to libfuse.
 */
#ifndef HINTFS_FS_PROTOCOL_H
#define HINTFS_FS_PROTOCOL_H

#include "daemon.h"

struct request_kind {
	enum control_operation operation;
	bool is_init;
	bool is_destroy;
};

/* Call once the session is mounted. Returns 0 or a negative errno. */
int protocol_attach(struct daemon *daemon);
/* How far into a WRITE request its data starts. */
size_t protocol_write_header_bytes(void);
struct request_kind protocol_classify(const struct fuse_buf *request);
/* Runs the request's handler. It may rewrite the request, and lengthen it by a few bytes. */
void protocol_serve(struct daemon *daemon, struct fuse_buf *request);

#endif
