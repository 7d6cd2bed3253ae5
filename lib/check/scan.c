#include "check/scan.h"

#include <stdlib.h>

#include "store/txn.h"

void scan_start(struct scan *scan, struct store *store, struct key first, struct key last)
{
	scan->store = store;
	scan->next = first;
	scan->last = last;
	scan->error = 0;
}

void scan_start_type(struct scan *scan, struct store *store, uint64_t object, uint8_t type)
{
	scan_start(scan, store, key_make(object, type, 0), key_make(object, type, UINT64_MAX));
}

bool scan_next(struct scan *scan)
{
	struct txn txn;

	if (scan->error || key_compare(scan->next, scan->last) > 0)
		return false;
	for (txn_begin(&txn, scan->store, TXN_READ); txn_attempt(&txn);)
		txn.result = txn_next_item(&txn, scan->next, scan->last, &scan->item);
	if (txn.result) {
		scan->error = txn.result == -ENOENT ? 0 : txn.result;
		scan->failed = txn.missing;
		return false;
	}
	scan->item.value = memcpy(scan->value, scan->item.value, scan->item.bytes);
	scan->next = key_after(scan->item.key);
	return true;
}

int scan_get(struct scan *scan, struct store *store, struct key key)
{
	scan_start(scan, store, key, key);
	return scan_next(scan) ? 0 : scan->error ?: -ENOENT;
}

static int walk(struct store *store, const struct subtree *subtree, node_visitor *visit,
		void *context)
{
	struct node node;
	struct node copy;
	int error;

	do
		error = tree_load(store, subtree, &node);
	while (error == -EAGAIN);
	if (error)
		return error == -ENOMEM ? error : visit(context, subtree, NULL, error);
	/* The cache may drop the node as soon as anything else is loaded. */
	copy = (struct node){ malloc(node.bytes), node.bytes };
	if (!copy.disk)
		return -ENOMEM;
	memcpy(copy.disk, node.disk, node.bytes);
	error = visit(context, subtree, &copy, 0);
	for (uint32_t i = 0; !error && subtree->level > 0 && i < node_count(copy); i++) {
		const struct subtree child = subtree_child(subtree, copy, i);

		error = walk(store, &child, visit, context);
	}
	free(copy.disk);
	return error;
}

int scan_nodes(struct store *store, node_visitor *visit, void *context)
{
	const struct subtree root = subtree_root(store);

	return root.pointer.address ? walk(store, &root, visit, context) : 0;
}
