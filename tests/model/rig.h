/*
 * A new volume with one file, on all the namespaces of a simulated drive and on the virtual clock.
 * The engine's own work takes no time there, so every figure is the model's and repeats exactly.
 * Any failure ends the program with a message.
 */
#ifndef HINTFS_TESTS_MODEL_RIG_H
#define HINTFS_TESTS_MODEL_RIG_H

#include "sim/control.h"
#include "volume/volume.h"

#define RIG_BLOCK_BYTES (4 * KIB)

struct rig {
	struct loop *loop;
	struct sim_drive *drive;
	size_t count;
	struct device *devices[SIM_MAX_NAMESPACES];
	struct volume *volume;
	struct fs *fs;
	uint64_t file;
	uint64_t file_bytes;
};

/* `result` is negative for a failure. */
void rig_check(int64_t result, const char *action);

struct sim_config rig_profile(const char *profile, uint64_t capacity_bytes);
void rig_open(struct rig *rig, const struct sim_config *config, bool mirror,
	      struct volume_options options);
void rig_close(struct rig *rig);

/* `length_bytes` is at most 1 MiB. */
void rig_write(struct rig *rig, uint64_t offset_bytes, size_t length_bytes);
/* Writes the file from start to end, and syncs. */
void rig_fill(struct rig *rig, uint64_t file_bytes);
void rig_sync(struct rig *rig);
struct log_stats rig_log_stats(struct rig *rig);

#endif
