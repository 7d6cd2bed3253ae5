/* Commits: writing the pending changes to the journal, and making them durable. */
#ifndef HINTFS_STORE_COMMIT_H
#define HINTFS_STORE_COMMIT_H

#include "store/store.h"

/* Makes every finished transaction durable. Callers that overlap share a commit. */
int store_commit(struct store *store);
/* The same, but a commit begins after the call even if it would be empty. */
int store_force_commit(struct store *store);
/* Moves released segments towards being free: commits, or waits for the reads that pin them. */
void store_collect_released(struct store *store);

/* Waits for the commit in flight and keeps others from starting, until they are resumed. */
void store_pause_commits(struct store *store);
void store_resume_commits(struct store *store);

/* Queues a change for the next commit. Its value was `old_bytes` long before. */
void commit_note_change(struct store *store, struct change *change, uint32_t old_bytes);
/* At most this much will be added to the next commit for segments, summaries and ranges. */
uint64_t commit_derived_bytes(const struct store *store);

/* The background task that commits by age and by size. */
void committer_main(struct store *store);

#endif
