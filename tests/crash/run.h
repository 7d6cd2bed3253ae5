/* One volume's life: rounds of random operations and upkeep, with power cuts taken all along. */
#ifndef HINTFS_TESTS_CRASH_RUN_H
#define HINTFS_TESTS_CRASH_RUN_H

#include "crash/recovery.h"
#include "crash/scenario.h"

/* Fails the test at the first wrong result. The same seed gives the same run. */
void run_scenario(const struct scenario *scenario, uint64_t seed, struct tally *tally);

#endif
