#ifndef HINTFS_TESTS_ENGINE_SUITES_H
#define HINTFS_TESTS_ENGINE_SUITES_H

#include "support/rig.h"

void add_store_tests(Suite *suite);
void add_space_tests(Suite *suite);

#endif
