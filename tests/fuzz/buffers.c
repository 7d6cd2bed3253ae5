/*
 * AddressSanitizer maps fresh memory for each large allocation, and the page faults would take most
 * of a fuzzer's time. The linker sends large device buffers here, where they are reused, and
 * poisoned by hand so that overruns and uses after free are still caught.
 */
#include <sanitizer/asan_interface.h>

#include "fuzz/forge.h"

#define LEAST_BYTES (64 * KIB)
#define SLOT_BYTES (5 * MIB)
#define SLOTS 16

/* NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp): the linker's names */
void *__real_device_buffer_alloc(size_t bytes);
void __real_free(void *pointer);

static uint8_t *arena;
static size_t taken_bytes[SLOTS];

void *__wrap_device_buffer_alloc(size_t bytes)
{
	if (!arena) {
		arena = __real_device_buffer_alloc(SLOTS * SLOT_BYTES);
		require(arena);
		ASAN_POISON_MEMORY_REGION(arena, SLOTS * SLOT_BYTES);
	}
	for (size_t slot = 0; bytes >= LEAST_BYTES && bytes < SLOT_BYTES && slot < SLOTS; slot++) {
		if (taken_bytes[slot])
			continue;
		taken_bytes[slot] = bytes;
		ASAN_UNPOISON_MEMORY_REGION(arena + slot * SLOT_BYTES, bytes);
		return arena + slot * SLOT_BYTES;
	}
	return __real_device_buffer_alloc(bytes);
}

void __wrap_free(void *pointer)
{
	const size_t slot = ((uintptr_t)pointer - (uintptr_t)arena) / SLOT_BYTES;

	if (!arena || slot >= SLOTS) {
		__real_free(pointer);
		return;
	}
	require(pointer == arena + slot * SLOT_BYTES && taken_bytes[slot]);
	ASAN_POISON_MEMORY_REGION(pointer, taken_bytes[slot]);
	taken_bytes[slot] = 0;
}

const char *__asan_default_options(void)
{
	return "quarantine_size_mb=16:allocator_release_to_os_interval_ms=-1";
}
/* NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */

void buffers_require_none_leaked(void)
{
	for (size_t slot = 0; slot < SLOTS; slot++)
		require(!taken_bytes[slot]);
}
