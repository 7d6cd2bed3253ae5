/* Decodes Identify data. Whatever is accepted must give a valid geometry. */
#include "nvme/identify.h"

#include <string.h>

#include "golden/ramdisk.h"

#define PAGES 5

/* The input is a byte that says which optional pages are absent, and then the pages. */
int LLVMFuzzerTestOneInput(const uint8_t *input, size_t bytes)
{
	struct geometry_notes notes = { 0 };
	struct identify_features features;
	struct geometry geometry;
	uint8_t *pages[PAGES];
	struct error error;
	struct hints hints;

	if (!bytes)
		return 0;
	/* Each has an allocation of its own, so that a read beyond it is caught. */
	for (size_t i = 0, at = 1; i < PAGES; i++, at += IDENTIFY_BYTES) {
		pages[i] = i >= 2 && (input[0] >> i & 1) ? NULL : calloc(1, IDENTIFY_BYTES);
		if (pages[i] && at < bytes)
			memcpy(pages[i], input + at, min_u64(bytes - at, IDENTIFY_BYTES));
	}
	if (!identify_decode(
		    &(struct identify_data){ pages[0], pages[1], pages[2], pages[3], pages[4] },
		    "fuzz", &hints, &features, &notes, &error)) {
		geometry_derive(&hints, 1, 0, &geometry, &notes);
		require(geometry_valid(&geometry));
		require(geometry.block_bytes % hints.lba_bytes == 0);
	}
	for (size_t i = 0; i < PAGES; i++)
		free(pages[i]);
	return 0;
}
