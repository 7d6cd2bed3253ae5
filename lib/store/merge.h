/* Merging the frozen changes into the tree. The old tree stays whole, and in use, throughout. */
#ifndef HINTFS_STORE_MERGE_H
#define HINTFS_STORE_MERGE_H

#include "store/builder.h"

/* Zero it and set `builder` up. */
struct merge {
	struct builder builder;
	bool everything;    /* rewrite every node, packing the tree */
	bool evacuating;    /* some segments of nodes are marked to be emptied */
	struct map touched; /* addresses of the nodes that have to be rewritten */
	address_array replaced;
	struct change *next; /* the first change not yet dealt with */
	struct node copies[NODE_MAX_LEVEL + 1];
};

/* Fills `touched`, reading no leaves. */
int merge_plan(struct merge *merge);
/* Writes the new nodes. They may still be in write buffers when it returns. */
int merge_run(struct merge *merge, struct pointer *root, uint8_t *level);
void merge_destroy(struct merge *merge);

#endif
