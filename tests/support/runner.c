#include "support/runner.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#define HANG_SECONDS 600

uint64_t runner_seed(void)
{
	const char *text = getenv("HINTFS_TEST_SEED");

	return text ? strtoull(text, NULL, 0) : 1;
}

TCase *runner_case(Suite *suite, const char *name)
{
	TCase *tcase = tcase_create(name);

	tcase_set_timeout(tcase, HANG_SECONDS);
	suite_add_tcase(suite, tcase);
	return tcase;
}

int runner_main(Suite *suite)
{
	SRunner *runner = srunner_create(suite);
	int failed;

	printf("HINTFS_TEST_SEED=%" PRIu64 "\n", runner_seed());
	fflush(stdout);
	srunner_run_all(runner, CK_ENV);
	failed = srunner_ntests_failed(runner);
	srunner_free(runner);
	return failed ? EXIT_FAILURE : EXIT_SUCCESS;
}
