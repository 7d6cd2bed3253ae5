/*
 * Telling the drives about free space, in the background and in whole deallocate units. A failed
 * deallocation loses nothing, so it is reported and otherwise ignored.
 */
#ifndef HINTFS_LOG_DEALLOCATE_H
#define HINTFS_LOG_DEALLOCATE_H

#include "log/log.h"

/* Marks a free segment as holding bytes that the drive could drop. */
void log_note_mapped(struct log *log, struct segment *segment);
/* Starts on the marked segments. Never waits. */
void log_deallocate(struct log *log);
/*
 * Notes that a later commit or a superblock now vouches for `commit`. Until then one bad block
 * would make replay drop it, so the segments that it released are left as they are if possible.
 */
void log_vouch(struct log *log, uint64_t commit);
void log_wait_for_deallocator(struct log *log);
/*
 * Deallocates the free units, marked or not, of the segments that start in `range`, and waits. The
 * range counts through the homes in order. -EINVAL if it starts beyond them, and -EOPNOTSUPP if no
 * member can deallocate.
 */
int log_trim(struct log *log, struct device_range range, uint64_t *bytes);

/* Shrinks `range` to the whole units of the namespace that lie within it. False if none do. */
bool range_align_inwards(const struct device *device, uint64_t unit_bytes,
			 struct device_range *range);

#endif
