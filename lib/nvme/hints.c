#include "nvme/hints.h"

void hints_override(struct hints *hints, const uint64_t bytes[HINT_OVERRIDABLE])
{
	for (enum hint_id id = 0; id < HINT_OVERRIDABLE; id++)
		hints_set(hints, id, bytes[id], "--hint");
}

void hints_set(struct hints *hints, enum hint_id id, uint64_t bytes, const char *source)
{
	if (bytes)
		hints->hint[id] = (struct hint){ bytes, source };
}

void hints_limit_transfer(struct hints *hints, uint64_t bytes, const char *source)
{
	const uint64_t current_bytes = hints->hint[HINT_MAX_TRANSFER].bytes;

	if (!current_bytes || bytes < current_bytes)
		hints_set(hints, HINT_MAX_TRANSFER, bytes, source);
}
