/* Injected errors, damaged blocks, recovery levels and failed allocations. */
#include <stdlib.h>

#include "rig.h"

/* The program is linked with --wrap for these two. */
void *__real_malloc(size_t bytes);
void *__real_calloc(size_t count, size_t bytes);

static unsigned long allocations_left; /* the one that takes this to 0 fails */

static bool allocation_fails(void)
{
	return allocations_left && !--allocations_left;
}

void *__wrap_malloc(size_t bytes)
{
	return allocation_fails() ? NULL : __real_malloc(bytes);
}

void *__wrap_calloc(size_t count, size_t bytes)
{
	return allocation_fails() ? NULL : __real_calloc(count, bytes);
}

static void inject(struct sim_fault fault)
{
	ck_assert_int_eq(sim_inject(drive, &fault), 0);
}

START_TEST(the_nth_matching_command_fails)
{
	const bool persistent = _i;

	rig_add_namespace(MIB, LBA_BYTES);
	rig_start();
	inject((struct sim_fault){ SIM_KIND_BIT(SIM_WRITE), .nsid = 1, .nth = 2,
				   .persistent = persistent, .do_not_retry = persistent });
	RUN_OK(write_of(1, 0, 1, 1));
	RUN_OK(read_of(1, 0, 1));
	RUN_OK(write_of(2, 0, 1, 1));
	ck_assert_int_eq(run(write_of(1, 0, 1, 2)), persistent ? 0x4280 : 0x280);
	ck_assert_int_eq(fill_at(drive, 1, 0), 1);
	ck_assert_int_eq(run(write_of(1, 0, 1, 3)), persistent ? 0x4280 : 0);
	ck_assert_uint_eq(sim_faults_fired(drive), 1 + persistent);
	sim_clear_faults(drive);
	RUN_OK(write_of(1, 0, 1, 4));
}
END_TEST

START_TEST(a_failed_flush_makes_nothing_durable)
{
	rig_start();
	inject((struct sim_fault){ SIM_ANY_IO, .nth = 2, .status = -EINTR });
	RUN_OK(write_of(1, 0, 1, 1));
	ck_assert_int_eq(identify(1, 0), 0);
	ck_assert_int_eq(run(flush_of(1)), -EINTR);
	ck_assert_int_eq(fill_after_cut(1, 0, SIM_CUT_DROP_ALL, 0), MIXED);
}
END_TEST

START_TEST(a_failed_write_may_tear)
{
	int changed = 0;

	rig_start();
	for (uint64_t lba = 0; lba < 256; lba += 16) {
		inject((struct sim_fault){ SIM_KIND_BIT(SIM_WRITE), .nth = 1, .tears = true });
		ck_assert_int_ne(run(write_of(1, lba, 16, 1)), 0);
	}
	RUN_OK(flush_of(1));
	for (uint64_t lba = 0; lba < 256; lba++) {
		changed += fill_at(drive, 1, lba) == 1;
		ck_assert_int_eq(fill_after_cut(1, lba, SIM_CUT_DROP_ALL, 0),
				 fill_at(drive, 1, lba));
	}
	ck_assert(changed > 0 && changed < 256);
}
END_TEST

START_TEST(admin_commands_fail_too_and_faults_are_bounded)
{
	const struct sim_fault fault = { SIM_KIND_BIT(SIM_OTHER), .nth = 1 };

	rig_start();
	for (int i = 0; i < SIM_MAX_FAULTS; i++)
		inject(fault);
	ck_assert_int_eq(sim_inject(drive, &fault), -ENOSPC);
	ck_assert_int_eq(identify(1, 0), 0x006);
	ck_assert_int_eq(identify(1, 0), 0);
}
END_TEST

START_TEST(damage_survives_a_cut_and_may_heal_on_a_write)
{
	struct sim_drive *fork;

	rig_start();
	ck_assert_int_eq(sim_damage(drive, 1, 2 * LBA_BYTES - 1, 2, SIM_DAMAGE_UNREADABLE), 0);
	ck_assert_int_eq(sim_damage(drive, 1, 9 * LBA_BYTES, 1, SIM_DAMAGE_PERMANENT), 0);
	ck_assert_int_eq(sim_damage(drive, 1, 16 * MIB, 1, SIM_DAMAGE_HARD), -ERANGE);
	ck_assert_int_eq(sim_fork(drive, loop, SIM_CUT_RANDOM, 0, &fork), 0);
	sim_release(drive);
	drive = fork;
	RUN_OK(read_of(1, 0, 1));
	RUN_OK(read_of(1, 3, 6));
	ck_assert_int_eq(run(read_of(1, 0, 2)), UNRECOVERED_READ);
	RUN_OK(write_of(1, 1, 1, 1));
	RUN_OK(read_of(1, 0, 2));
	ck_assert_int_eq(run(read_of(1, 2, 1)), UNRECOVERED_READ);
	RUN_OK(write_of(1, 9, 1, 1));
	ck_assert_int_eq(run(read_of(1, 9, 1)), UNRECOVERED_READ);
	ck_assert_int_eq(sim_damage(drive, 1, 0, MIB, SIM_DAMAGE_NONE), 0);
	RUN_OK(read_of(1, 0, 10));
}
END_TEST

START_TEST(a_hard_read_fails_fast_or_succeeds_slowly)
{
	struct io io;

	rig_profile("sets", 16 * MIB);
	config.timing = (struct sim_timing){ 0 };
	config.recovery.hard_per_million = _i ? 1000000 : 0;
	rig_start();
	for (uint32_t nsid = 1; nsid <= 2 && !_i; nsid++)
		ck_assert_int_eq(sim_damage(drive, nsid, 0, 1, SIM_DAMAGE_HARD), 0);
	ck_assert_int_eq(set_feature(0x12, 1, 7), INVALID_FIELD);
	ck_assert_int_eq(set_feature(0x12, 3, 15), INVALID_FIELD);
	ck_assert_int_eq(set_feature(0x12, 1, 15), 0);
	ck_assert(!get_feature(0x12, 1) && result == 15);
	ck_assert(!get_feature(0x12, 2) && result == 4);
	start(&io, read_of(1, 0, 1));
	ck_assert_int_eq(finish(&io), UNRECOVERED_READ);
	ck_assert_uint_eq(io.latency_ns, config.recovery.fast_ns);
	ck_assert_uint_eq(latency_of(read_of(2, 0, 1)), config.recovery.slow_ns);
	ck_assert_int_eq(set_feature(0x12, 1, 4), 0);
	ck_assert_uint_eq(latency_of(read_of(1, 0, 1)), config.recovery.slow_ns);
	ck_assert_uint_eq(sim_get_set_stats(drive, 1).fast_failures, 1);
	ck_assert_uint_eq(sim_get_set_stats(drive, 1).slow_recoveries, 1);
}
END_TEST

static void keep_status(void *context, int status)
{
	*(int *)context = status;
}

/* Returns the first error. It asserts nothing, since Check allocates. */
static int allocating_steps(struct nvme_command *commands, size_t count)
{
	struct sim_drive *fork = NULL;
	int err = sim_create(loop, &config, &drive, NULL);

	for (size_t i = 0; i < count && !err; i++) {
		int status = 0;

		err = sim_submit_io(drive, &commands[i], keep_status, &status);
		sim_release(fork);
		fork = NULL;
		if (!err)
			err = sim_fork(drive, loop, SIM_CUT_RANDOM, i, &fork);
		loop_sleep(loop, NS_PER_S);
		if (!err)
			err = status;
	}
	if (!err)
		err = sim_poke(drive, 1, 1, "x", 1);
	if (!err)
		err = sim_damage(drive, 1, 0, 1, SIM_DAMAGE_HARD);
	sim_release(fork);
	sim_release(drive);
	drive = NULL;
	return err;
}

START_TEST(every_failed_allocation_is_reported)
{
	struct nvme_command commands[] = { write_of(1, 30, 4, 1), flush_of(1),
					   write_of(1, 31, 4, 2), deallocate_of(1, 31, 2),
					   flush_of(1) };
	unsigned long nth = 0;
	bool failed;

	rig_profile("tlc", 16 * MIB);
	do {
		int err;

		allocations_left = ++nth;
		err = allocating_steps(commands, ARRAY_SIZE(commands));
		failed = !allocations_left;
		allocations_left = 0;
		ck_assert_int_eq(err, failed ? -ENOMEM : 0);
	} while (failed);
	ck_assert_uint_gt(nth, 40);
	for (size_t i = 0; i < ARRAY_SIZE(commands); i++)
		free(commands[i].data);
}
END_TEST

void add_fault_tests(Suite *suite)
{
	TCase *tcase = rig_case(suite, "fault");

	tcase_add_loop_test(tcase, the_nth_matching_command_fails, 0, 2);
	tcase_add_test(tcase, a_failed_flush_makes_nothing_durable);
	tcase_add_test(tcase, a_failed_write_may_tear);
	tcase_add_test(tcase, admin_commands_fail_too_and_faults_are_bounded);
	tcase_add_test(tcase, damage_survives_a_cut_and_may_heal_on_a_write);
	tcase_add_loop_test(tcase, a_hard_read_fails_fast_or_succeeds_slowly, 0, 2);
	tcase_add_test(tcase, every_failed_allocation_is_reported);
}
