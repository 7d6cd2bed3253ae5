#include "util/checksum.h"

#include <isa-l/crc.h>
#include <xxhash.h>

uint32_t checksum_extend(uint32_t crc, const void *data, size_t bytes)
{
	/* ISA-L leaves both inversions to the caller, and does not write to the buffer. */
	return ~crc32_iscsi((unsigned char *)data, (int)bytes, ~crc);
}

uint64_t name_hash(uint64_t seed, const void *name, size_t bytes)
{
	return XXH3_64bits_withSeed(name, bytes, seed);
}
