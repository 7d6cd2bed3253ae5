/* Going into the background, and where messages go. */
#ifndef HINTFS_FS_PROCESS_H
#define HINTFS_FS_PROCESS_H

#include "util/report.h"

/*
 * Forks. The parent never returns: it exits with 0 after process_ready(), and otherwise as the
 * child did. Call this before opening devices, since rings and threads do not survive a fork.
 */
int process_detach(struct error *error);
/* Lets the parent go, if there is one, and moves the messages from standard error to syslog. */
void process_ready(void);
/* Also takes over libfuse's messages. */
struct reporter process_reporter(void);
/* Blocks the signals that ask for an exit. Returns a signalfd for them, or a negative errno. */
int process_catch_signals(struct error *error);

#endif
