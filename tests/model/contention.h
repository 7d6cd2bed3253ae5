/* Random reads beside sustained overwrites and cleaning, on a mirror across two NVM Sets. */
#ifndef HINTFS_TESTS_MODEL_CONTENTION_H
#define HINTFS_TESTS_MODEL_CONTENTION_H

#include "model/model.h"

#define CONTENTION_FULL_PERCENT 70
#define CONTENTION_READS_PER_S 5000
#define CONTENTION_WRITE_BYTES (64 * KIB)

struct contention {
	struct sim_config drive;
	struct latency_options latency;
	uint64_t write_bytes_per_s; /* 0 for as fast as the volume takes them */
	uint64_t sync_bytes;	    /* written between two fsyncs */
	uint64_t duration_ns;
};

struct percentiles {
	uint64_t p50_ns;
	uint64_t p99_ns;
	uint64_t p999_ns;
	uint64_t max_ns;
};

struct contention_result {
	struct percentiles reads;
	struct percentiles syncs;
	uint64_t longest_write_ns;
	uint64_t write_bytes_per_s;
	uint64_t cleaned_segments;
	uint64_t autonomous_exits;
};

struct contention_result contention_run(const struct contention *contention);

#endif
