/* Deciding when to clean, what, and when to stop. */
#ifndef HINTFS_STORE_RECLAIM_H
#define HINTFS_STORE_RECLAIM_H

#include "store/store.h"

/* The background task that keeps headroom, frees dead segments and migrates cooled data. */
void reclaimer_main(struct store *store);

/* Empties the segments that are at most `percent` live, and migrates all that has cooled. */
int reclaim_now(struct store *store, uint32_t percent, const struct progress *progress);
/* Empties the segments that are marked for evacuation, and waits until that is durable. */
int reclaim_evacuees(struct store *store);
/* Frees the data segments that have nothing live. */
int reclaim_dead(struct store *store);

#endif
