#include "util/array.h"

#include <stdlib.h>
#include <string.h>

#include "util/base.h"

int array_grow(void *items_pointer, size_t *capacity, size_t needed, size_t item_bytes)
{
	size_t grown_capacity = needed + needed / 2 + 8;
	void *items;

	if (needed <= *capacity)
		return 0;
	if (needed > SIZE_MAX / 2 / item_bytes)
		return -ENOMEM;
	memcpy(&items, items_pointer, sizeof(items));
	items = realloc(items, grown_capacity * item_bytes);
	if (!items)
		return -ENOMEM;
	memcpy(items_pointer, &items, sizeof(items));
	*capacity = grown_capacity;
	return 0;
}
