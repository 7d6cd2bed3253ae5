/* Finding valid journal chunks on the devices, from whichever copy has them. */
#ifndef HINTFS_STORE_CHUNK_READER_H
#define HINTFS_STORE_CHUNK_READER_H

#include "log/log.h"

/* Zero it and set `log`. */
struct chunk_reader {
	struct log *log;
	bool saw_bad_copy;
	struct chunk_window {
		uint8_t *data;
		uint32_t capacity_blocks;
		uint64_t address;
		uint32_t blocks;
	} windows[MAX_COPIES];
};

/*
 * Finds chunk `index` of `commit` at `address`. It stays valid until the next call. Returns 0,
 * -ENOENT if the copies that can be read hold something else there, -ENOMEM, or the error that
 * kept all of them from being read.
 */
int chunk_find(struct chunk_reader *reader, uint64_t address, uint64_t commit, uint32_t index,
	       const struct disk_chunk **chunk);

/*
 * Whether a chunk of a commit after `commit` lies at or a little beyond `address`. Commits never
 * overlap, so that proves that `commit` was once whole. Returns 1, 0 or -ENOMEM.
 */
int chunk_find_later(struct chunk_reader *reader, uint64_t address, uint64_t commit);

void chunk_reader_destroy(struct chunk_reader *reader);

#endif
