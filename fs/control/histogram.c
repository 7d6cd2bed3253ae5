#include "control/histogram.h"

#define STEPS (1U << HISTOGRAM_STEP_BITS)

/* Like a floating-point number: an exponent, then the bits after the leading one. */
static uint32_t bucket_of(uint64_t ns)
{
	uint32_t shift;

	if (ns < STEPS)
		return (uint32_t)ns;
	shift = (uint32_t)(63 - __builtin_clzll(ns) - HISTOGRAM_STEP_BITS);
	return shift * STEPS + (uint32_t)(ns >> shift);
}

static uint64_t bucket_top_ns(uint32_t bucket)
{
	if (bucket < STEPS)
		return bucket;
	return ((uint64_t)(STEPS + bucket % STEPS + 1) << (bucket / STEPS - 1)) - 1;
}

void histogram_add(struct histogram *histogram, uint64_t duration_ns)
{
	histogram->count++;
	histogram->total_ns += duration_ns;
	histogram->max_ns = max_u64(histogram->max_ns, duration_ns);
	histogram->buckets[bucket_of(duration_ns)]++;
}

uint64_t histogram_quantile_ns(const struct histogram *histogram, uint32_t permille)
{
	const uint64_t rank = div_round_up(histogram->count * permille, 1000);
	uint64_t seen = 0;

	for (uint32_t bucket = 0; bucket < HISTOGRAM_BUCKETS; bucket++) {
		seen += histogram->buckets[bucket];
		if (seen >= rank)
			return min_u64(bucket_top_ns(bucket), histogram->max_ns);
	}
	return histogram->max_ns;
}
