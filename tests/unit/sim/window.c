/* Maintenance stalls and Predictable Latency Mode. All times are virtual, and so exact. */
#include <string.h>

#include "rig.h"

#define MS NS_PER_MS
#define DTWIN 1
#define NDWIN 2
#define EXCEEDED 0x4000
#define EXCURSION 0x8000

/* Commands take no time of their own, and each 128 KiB written owes one slice of 2 ms. */
static void start_drive(void)
{
	rig_profile("sets", 16 * MIB);
	config.timing = (struct sim_timing){ 0 };
	config.flash = (struct sim_flash_config){ 0 };
	config.maintenance =
		(struct sim_maintenance_config){ 2 * MS, 3 * MS, 16 * MS, 2 * MS, 20 * MS };
	config.windows = (struct sim_window_config){ 100, 50, 16, 10, 40 };
	rig_start();
}

static void write_units(int count)
{
	while (count--)
		RUN_OK(write_of(1, 0, 32, 1));
}

static uint64_t stall_ns(uint32_t nsid)
{
	return latency_of(read_of(nsid, 0, 1));
}

static void enter_dtwin(void)
{
	memset(page, 0, sizeof(page));
	ck_assert_int_eq(set_feature(0x13, 1, 1), 0);
	loop_sleep(loop, 40 * MS);
	ck_assert_int_eq(set_feature(0x14, 1, DTWIN), 0);
}

static void expect_log(int window, int events)
{
	ck_assert_int_eq(get_log(0x0a, 0, 1), 0);
	ck_assert_uint_eq(field(0, 1), window);
	ck_assert_uint_eq(field(2, 2), events);
}

static void expect_estimates(uint64_t reads, uint64_t writes, uint64_t time_ms)
{
	ck_assert_int_eq(get_log(0x0a, 0, 1), 0);
	ck_assert_uint_eq(field(128, 8), reads);
	ck_assert_uint_eq(field(136, 8), writes);
	ck_assert_uint_eq(field(144, 8), time_ms);
}

START_TEST(owed_work_stalls_reads_of_its_own_set)
{
	start_drive();
	loop_sleep(loop, 50 * MS);
	ck_assert_uint_eq(stall_ns(1), 0);
	write_units(2);
	ck_assert_uint_eq(stall_ns(2), 0);
	ck_assert_uint_eq(stall_ns(1), 2 * MS);
	ck_assert_uint_eq(stall_ns(1), 0);
	loop_sleep(loop, 4 * MS);
	ck_assert_uint_eq(stall_ns(1), MS);
	loop_sleep(loop, 4 * MS);
	ck_assert_uint_eq(stall_ns(1), 0);
	RUN_OK(deallocate_of(1, 0, 256));
	ck_assert_uint_eq(stall_ns(1), 2 * MS);
	ck_assert_uint_eq(sim_get_set_stats(drive, 1).stalled_reads, 3);
}
END_TEST

START_TEST(writes_wait_for_bandwidth_and_for_excess_debt)
{
	struct io first;

	start_drive();
	write_units(12);
	ck_assert_uint_eq(latency_of(write_of(1, 0, 1, 1)), 2 * MS);
	config.timing.write_ns_per_mib = 8 * MS;
	rig_start();
	start(&first, write_of(1, 0, 32, 1));
	ck_assert_uint_eq(latency_of(write_of(1, 32, 32, 1)), 2 * MS);
	ck_assert(!finish(&first) && first.latency_ns == MS);
}
END_TEST

START_TEST(a_deterministic_window_defers_the_work)
{
	start_drive();
	enter_dtwin();
	write_units(3);
	for (int i = 0; i < 20; i++) {
		ck_assert_uint_eq(stall_ns(1), 0);
		loop_sleep(loop, MS);
	}
	/* The budget has 13 writes left, but 7 more would take the debt to its limit. */
	expect_estimates(30, 7, 80);
	ck_assert_int_eq(set_feature(0x14, 1, NDWIN), 0);
	for (int i = 0; i < 4; i++)
		ck_assert_uint_eq(stall_ns(1), i < 3 ? 2 * MS : 0);
	ck_assert_uint_eq(sim_get_set_stats(drive, 1).dtwin_reads, 20);
	ck_assert_uint_eq(sim_get_set_stats(drive, 1).ndwin_reads, 4);
	ck_assert_uint_eq(sim_get_set_stats(drive, 1).autonomous_exits, 0);
}
END_TEST

START_TEST(a_slice_under_way_does_not_reach_into_the_window)
{
	start_drive();
	ck_assert_int_eq(set_feature(0x13, 1, 1), 0);
	loop_sleep(loop, 40 * MS);
	write_units(2);
	loop_sleep(loop, MS);
	ck_assert_int_eq(set_feature(0x14, 1, DTWIN), 0);
	ck_assert_uint_eq(stall_ns(1), 0);
}
END_TEST

START_TEST(the_drive_leaves_the_window_by_itself)
{
	enum {
		READS,
		WRITES,
		TIME,
		DEBT,
		FORCED
	};

	start_drive();
	if (_i == WRITES) {
		config.maintenance.max_debt_ns = 0;
		rig_start();
	}
	enter_dtwin();
	/* Up to the limit, and then one step over it. */
	for (int over = 0; over < 2; over++) {
		expect_log(DTWIN, 0);
		if (_i == READS)
			RUN_OK(read_of(1, 0, over ? 1 : 50));
		else if (_i == WRITES || _i == DEBT)
			write_units(over ? 1 : _i == WRITES ? 16 : 10);
		else if (_i == TIME)
			loop_sleep(loop, over ? 1 : 100 * MS - 1);
		else if (over)
			sim_force_excursion(drive, 1);
	}
	expect_log(NDWIN, _i >= DEBT ? EXCURSION : EXCEEDED);
	expect_log(NDWIN, 0);
	ck_assert(!get_feature(0x14, 1) && result == NDWIN);
	ck_assert_uint_eq(sim_get_set_stats(drive, 1).autonomous_exits, 1);
}
END_TEST

START_TEST(maintenance_has_a_minimum_and_restores_the_budgets_gradually)
{
	start_drive();
	config.maintenance.max_debt_ns = 1000 * MS; /* so that the budget alone limits writes */
	rig_start();
	enter_dtwin();
	RUN_OK(read_of(1, 0, 40));
	write_units(8);
	loop_sleep(loop, 105 * MS);
	ck_assert_int_eq(set_feature(0x14, 1, DTWIN), 0x00c);
	ck_assert_uint_eq(sim_get_set_stats(drive, 1).early_requests, 1);
	loop_sleep(loop, 5 * MS);
	ck_assert_int_eq(set_feature(0x14, 1, DTWIN), 0);
	expect_estimates(20, 10, 25);
	ck_assert_int_eq(set_feature(0x14, 1, NDWIN), 0);
	loop_sleep(loop, 40 * MS);
	expect_estimates(50, 16, 100);
}
END_TEST

START_TEST(the_mode_is_per_set_and_keeps_its_thresholds)
{
	struct sim_drive *fork;

	start_drive();
	expect_log(0, 0);
	ck_assert(field(32, 8) == 50 && field(40, 8) == 16 && field(48, 8) == 100);
	ck_assert(field(56, 8) == 40 && field(64, 8) == 10);
	ck_assert_int_eq(set_feature(0x14, 1, DTWIN), INVALID_FIELD);
	enter_dtwin();
	ck_assert(!get_feature(0x13, 2) && result == 0);
	page[0] = 1;
	page[32] = 45;
	ck_assert_int_eq(set_feature(0x13, 1, 1), 0);
	RUN_OK(read_of(1, 0, 6));
	ck_assert(!get_feature(0x13, 1) && result == 1 && field(0, 2) == 1 && field(32, 8) == 45);
	ck_assert(!get_log(0x0b, 0, 0) && field(0, 8) == 1 && field(8, 2) == 1);
	expect_log(DTWIN, 1);
	ck_assert_int_eq(sim_fork(drive, loop, SIM_CUT_RANDOM, 0, &fork), 0);
	ck_assert_int_eq(set_feature(0x13, 1, 0), 0);
	expect_log(0, 0);
	sim_release(drive);
	drive = fork;
	expect_log(NDWIN, 0);
}
END_TEST

void add_window_tests(Suite *suite)
{
	TCase *tcase = rig_case(suite, "window");

	tcase_add_test(tcase, owed_work_stalls_reads_of_its_own_set);
	tcase_add_test(tcase, writes_wait_for_bandwidth_and_for_excess_debt);
	tcase_add_test(tcase, a_deterministic_window_defers_the_work);
	tcase_add_test(tcase, a_slice_under_way_does_not_reach_into_the_window);
	tcase_add_loop_test(tcase, the_drive_leaves_the_window_by_itself, 0, 5);
	tcase_add_test(tcase, maintenance_has_a_minimum_and_restores_the_budgets_gradually);
	tcase_add_test(tcase, the_mode_is_per_set_and_keeps_its_thresholds);
}
