#include "unit/engine/suites.h"

int main(void)
{
	Suite *suite = suite_create("engine");

	add_store_tests(suite);
	add_space_tests(suite);
	return runner_main(suite);
}
