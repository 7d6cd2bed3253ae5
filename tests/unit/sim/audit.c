/* Each violation is counted when it happens, and only then. */
#include "rig.h"

#define NONE SIM_VIOLATION_COUNT
#define LBAS(count) ((count) * (uint64_t)LBA_BYTES)

static void expect_only(enum sim_violation violation)
{
	const struct sim_audit *audit = sim_get_audit(drive, 1);

	for (enum sim_violation i = 0; i < SIM_VIOLATION_COUNT; i++)
		ck_assert_msg(audit->violations[i] == (i == violation), "%s is %ju",
			      sim_violation_name(i), (uintmax_t)audit->violations[i]);
	ck_assert_uint_eq(sim_audit_violations(audit), violation != NONE);
	sim_reset_counts(drive);
}

static const struct {
	enum sim_kind kind;
	uint32_t lba;
	uint32_t lbas;
	enum sim_violation violation;
	int status;
} cases[] = {
	{ SIM_WRITE, 3, 6, NONE },
	{ SIM_WRITE, 4, 6, SIM_WRITE_OFF_ALIGNMENT },
	{ SIM_WRITE, 3, 3, SIM_WRITE_OFF_GRANULARITY },
	{ SIM_WRITE, 54, 6, NONE },
	{ SIM_WRITE, 57, 6, SIM_WRITE_ACROSS_IO_BOUNDARY },
	{ SIM_WRITE, 6, 6, NONE },
	{ SIM_WRITE, 9, 6, SIM_WRITE_ACROSS_ATOMIC_BOUNDARY },
	{ SIM_WRITE, 12, 6, NONE },
	{ SIM_WRITE, 99, 6, SIM_WRITE_ACROSS_ATOMIC_BOUNDARY },
	{ SIM_WRITE, 12, 36, SIM_OVER_MDTS, INVALID_FIELD },
	{ SIM_WRITE, 4092, 6, SIM_MALFORMED, 0x4080 },
	{ SIM_READ, 1, 32, NONE },
	{ SIM_READ, 4095, 1, NONE },
	{ SIM_READ, 59, 2, SIM_READ_ACROSS_IO_BOUNDARY },
	{ SIM_DEALLOCATE, 50, 100, NONE },
	{ SIM_DEALLOCATE, 25, 100, SIM_DEALLOCATE_OFF_ALIGNMENT },
	{ SIM_DEALLOCATE, 50, 50, SIM_DEALLOCATE_OFF_GRANULARITY },
	{ SIM_DEALLOCATE, 4000, 100, SIM_MALFORMED, 0x4080 },
};

START_TEST(commands_are_held_to_the_hints)
{
	struct sim_namespace_config *ns = &config.namespaces[0];
	const uint32_t lba = cases[_i].lba;
	const uint32_t lbas = cases[_i].lbas;

	ns->npwa_bytes = LBAS(3);
	ns->npwg_bytes = LBAS(6);
	ns->noiob_bytes = LBAS(60);
	ns->nabo_bytes = LBAS(12);
	ns->nabsn_bytes = LBAS(90);
	ns->npda_bytes = LBAS(50);
	ns->npdg_bytes = LBAS(100);
	config.mdts_bytes = LBAS(32);
	rig_start();
	if (cases[_i].kind == SIM_DEALLOCATE)
		ck_assert_int_eq(run(deallocate_of(1, lba, lbas)), cases[_i].status);
	else if (cases[_i].kind == SIM_WRITE)
		ck_assert_int_eq(run(write_of(1, lba, lbas, 1)), cases[_i].status);
	else
		ck_assert_int_eq(run(read_of(1, lba, lbas)), cases[_i].status);
	expect_only(cases[_i].violation);
}
END_TEST

START_TEST(what_exceeds_the_deallocation_limits_is_skipped_or_refused)
{
	static const struct {
		uint64_t ranges[3][2];
		uint32_t count;
		uint64_t first_skipped;
	} excesses[] = {
		{ { { 0, 1 }, { 1, 1 }, { 2, 1 } }, 3, 2 },
		{ { { 0, 5 } }, 1, 4 },
		{ { { 0, 4 }, { 4, 4 } }, 2, 6 },
	};
	const bool strict = _i;

	config.dmrl = 2;
	config.dmrsl_lbas = 4;
	config.dmsl_lbas = 6;
	config.strict_limits = strict;
	rig_start();
	ck_assert(!identify(1, 0) && field(520, 2) == (strict ? 0 : 4));
	RUN_OK(ranges_of(1, (const uint64_t[][2]){ { 0, 4 }, { 8, 2 } }, 2));
	expect_only(NONE);
	for (size_t i = 0; i < ARRAY_SIZE(excesses); i++) {
		RUN_OK(write_of(1, 0, 8, 1));
		ck_assert_int_eq(run(ranges_of(1, excesses[i].ranges, excesses[i].count)),
				 strict ? 0x4183 : 0);
		ck_assert_int_eq(fill_at(drive, 1, excesses[i].first_skipped - 1),
				 strict ? 1 : MIXED);
		ck_assert_int_eq(fill_at(drive, 1, excesses[i].first_skipped), 1);
		expect_only(SIM_DEALLOCATE_OVER_LIMITS);
	}
}
END_TEST

static void run_together(struct nvme_command first, struct nvme_command second)
{
	struct io io;

	start(&io, first);
	RUN_OK(second);
	ck_assert_int_eq(finish(&io), 0);
}

START_TEST(overlaps_in_flight_are_counted_and_can_lose_data)
{
	rig_add_namespace(MIB, LBA_BYTES);
	rig_start();
	sim_set_delay(drive, SIM_DEALLOCATE, NS_PER_S);
	run_together(deallocate_of(1, 0, 4), write_of(1, 4, 1, 1));
	run_together(deallocate_of(2, 0, 4), write_of(1, 0, 1, 1));
	expect_only(NONE);
	run_together(deallocate_of(1, 0, 4), write_of(1, 3, 1, 1));
	ck_assert_int_eq(fill_at(drive, 1, 3), MIXED);
	expect_only(SIM_WRITE_DURING_DEALLOCATE);
	run_together(write_of(1, 3, 1, 1), deallocate_of(1, 0, 4));
	expect_only(SIM_WRITE_DURING_DEALLOCATE);
	run_together(write_of(1, 3, 2, 1), write_of(1, 4, 1, 1));
	expect_only(SIM_WRITE_DURING_WRITE);
}
END_TEST

START_TEST(a_buffer_must_be_whole_and_left_alone)
{
	struct nvme_command command = read_of(1, 0, 1);
	struct io io;

	rig_start();
	command.cdw12 = 1;
	ck_assert_int_eq(run(command), 0x4004);
	expect_only(SIM_MALFORMED);
	start(&io, write_of(1, 0, 2, 1));
	((uint8_t *)io.command.data)[LBA_BYTES + 1] = 2;
	ck_assert_int_eq(finish(&io), 0);
	expect_only(SIM_BUFFER_CHANGED);
}
END_TEST

START_TEST(unknown_commands_are_refused)
{
	config.can_deallocate = false;
	rig_start();
	ck_assert_int_eq(run((struct nvme_command){ .opcode = 0x7f, .nsid = 1 }), INVALID_OPCODE);
	expect_only(SIM_MALFORMED);
	ck_assert_int_eq(run(deallocate_of(1, 0, 1)), INVALID_OPCODE);
	ck_assert_int_eq(run(read_of(2, 0, 1)), INVALID_NAMESPACE);
	ck_assert_int_eq(run(flush_of(0)), INVALID_NAMESPACE);
}
END_TEST

static struct nvme_command tagged(uint32_t lbas, uint32_t type, uint32_t id, uint32_t frequency)
{
	struct nvme_command command = write_of(1, 0, lbas, 1);

	command.cdw12 |= type << 20;
	command.cdw13 = id << 16 | frequency;
	return command;
}

START_TEST(bytes_are_counted_by_size_and_frequency)
{
	const struct sim_audit *audit;

	rig_profile("tlc", 16 * MIB);
	rig_start();
	audit = sim_get_audit(drive, 1);
	RUN_OK(tagged(32, 0, 0, 4));
	RUN_OK(tagged(28, 0, 0, 2));
	ck_assert_uint_eq(audit->commands[SIM_WRITE], 2);
	ck_assert_uint_eq(audit->bytes[SIM_WRITE], LBAS(60));
	ck_assert_uint_eq(audit->optimal_write_bytes, LBAS(32));
	ck_assert_uint_eq(audit->frequency_bytes[4], LBAS(32));
	ck_assert_uint_eq(audit->frequency_bytes[2], LBAS(28));
}
END_TEST

START_TEST(streams_work_once_enabled)
{
	rig_profile("streams", 16 * MIB);
	config.streams.sgs = 64;
	rig_start();
	RUN_OK(tagged(8, 1, 3, 0));
	expect_only(SIM_BAD_PLACEMENT);
	ck_assert(!admin(0x1a, 1, 1023, 0x001, 0) && page[0] == 3 && page[32] == 1);
	ck_assert_int_eq(admin(0x19, 1, 0, 0x001, 0x101), 0);
	ck_assert(!admin(0x1a, 1, 1023, 0x001, 0) && page[32] == 3);
	ck_assert(!admin(0x1a, 1, 0, 0x103, 5) && result == 5);
	RUN_OK(tagged(8, 1, 3, 0));
	RUN_OK(tagged(16, 1, 2, 0));
	RUN_OK(deallocate_of(1, 512, 512));
	ck_assert_uint_eq(sim_get_audit(drive, 1)->stream_bytes[3], LBAS(8));
	expect_only(NONE);
	ck_assert_int_eq(admin(0x1a, 1, 7, 0x101, 0), 0);
	ck_assert(field(0, 2) == 8 && field(2, 2) == 3 && field(16, 4) == 8 && field(20, 2) == 64);
	ck_assert(field(22, 2) == 5 && field(24, 2) == 2);
	ck_assert(!admin(0x1a, 1, 7, 0x102, 0) && field(0, 6) == 0x000300020002);
	ck_assert_int_eq(admin(0x19, 1, 0, 2 << 16 | 0x101, 0), 0);
	ck_assert(!admin(0x1a, 1, 7, 0x102, 0) && field(0, 6) == 0x00030001);
	RUN_OK(tagged(4, 1, 3, 0));
	expect_only(SIM_WRITE_OFF_STREAM_SIZE);
	ck_assert_int_eq(run(tagged(8, 2, 0, 0)), INVALID_FIELD);
}
END_TEST

START_TEST(fdp_lists_its_handles_and_counts_them)
{
	struct nvme_command status = read_of(1, 0, 1);

	rig_profile("fdp", 16 * MIB);
	rig_start();
	ck_assert(!get_feature(0x1d, 1) && result == 1);
	ck_assert_int_eq(set_feature(0x1d, 1, 0), 0x410e);
	ck_assert_int_eq(get_log(0x20, 0, 1), 0);
	ck_assert(field(4, 4) == 16 + 96 && field(16, 2) == 96 && page[18] & 0x80);
	ck_assert(field(16 + 8, 2) == 8 && field(16 + 16, 8) == 4 * MIB);
	status.opcode = 0x12;
	status.cdw10 = 1;
	status.cdw11 = 1023;
	RUN_OK(status);
	ck_assert(field(14, 2) == 8 && field(48, 2) == 1 && field(50, 2) == 6 &&
		  field(56, 8) == 1024);
	RUN_OK(tagged(4, 2, 7, 0));
	ck_assert_uint_eq(sim_get_audit(drive, 1)->handle_bytes[7], LBAS(4));
	ck_assert(!get_log(0x22, 0, 1) && field(0, 8) == LBAS(4));
	expect_only(NONE);
	RUN_OK(tagged(4, 2, 8, 0));
	expect_only(SIM_BAD_PLACEMENT);

	config.fdp.enabled = false;
	rig_start();
	ck_assert(!get_feature(0x1d, 1) && result == 0);
	ck_assert_int_eq(get_log(0x22, 0, 1), 0x4029);
}
END_TEST

void add_audit_tests(Suite *suite)
{
	TCase *tcase = rig_case(suite, "audit");

	tcase_add_loop_test(tcase, commands_are_held_to_the_hints, 0, ARRAY_SIZE(cases));
	tcase_add_loop_test(tcase, what_exceeds_the_deallocation_limits_is_skipped_or_refused, 0,
			    2);
	tcase_add_test(tcase, overlaps_in_flight_are_counted_and_can_lose_data);
	tcase_add_test(tcase, a_buffer_must_be_whole_and_left_alone);
	tcase_add_test(tcase, unknown_commands_are_refused);
	tcase_add_test(tcase, bytes_are_counted_by_size_and_frequency);
	tcase_add_test(tcase, streams_work_once_enabled);
	tcase_add_test(tcase, fdp_lists_its_handles_and_counts_them);
}
