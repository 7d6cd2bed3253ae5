/* The flash model. */
#include "sim/flash.h"
#include "rig.h"
#include "util/random.h"

#define UNIT (16 * KIB)

static struct sim_flash *create(uint64_t capacity_bytes, uint32_t erase_bytes,
				uint32_t buffer_bytes, uint32_t heads)
{
	const struct sim_flash_config model = { UNIT, erase_bytes, buffer_bytes, 7, true };
	struct sim_flash *flash = sim_flash_create(&model, capacity_bytes, heads);

	ck_assert_ptr_nonnull(flash);
	return flash;
}

static uint64_t program(struct sim_flash *flash, uint64_t offset_bytes, uint64_t length_bytes)
{
	return sim_flash_write(flash, 0, offset_bytes, length_bytes).programmed_bytes;
}

/* The figure is what the wear benchmark's separate model, in Python, gives for this sequence. */
START_TEST(it_agrees_with_the_benchmarks_model)
{
	struct sim_flash *flash = create(GIB, 4 * MIB, MIB, 1);
	uint64_t programmed_bytes = 0;
	uint64_t random = 7;

	for (int i = 0; i < 100000; i++) {
		const uint64_t offset_bytes = random_below(&random, 262144 - 64) * 4096;
		const uint64_t length_bytes = (1 + random_below(&random, 8)) * 4096;

		if (i % 50 == 49)
			sim_flash_deallocate(flash, offset_bytes, 8 * length_bytes);
		else
			programmed_bytes += program(flash, offset_bytes, length_bytes);
	}
	ck_assert_uint_eq(programmed_bytes, 14455586816);
	sim_flash_destroy(flash);
}
END_TEST

START_TEST(sequential_writes_are_not_amplified_and_partial_units_are)
{
	struct sim_flash *flash = create(16 * MIB, 256 * KIB, 0, 1);

	for (int lap = 0; lap < 3; lap++)
		ck_assert_uint_eq(program(flash, 0, 16 * MIB), 16 * MIB);
	ck_assert_uint_eq(program(flash, UNIT - 512, 1024), 2 * UNIT);
	sim_flash_destroy(flash);
}
END_TEST

START_TEST(the_buffer_absorbs_repeats_and_deallocations)
{
	struct sim_flash *flash = create(16 * MIB, 256 * KIB, 2 * UNIT, 1);

	for (int i = 0; i < 100; i++)
		ck_assert_uint_eq(program(flash, i % 8 * 4096, 4096), 0);
	sim_flash_deallocate(flash, 0, 2 * UNIT - 1);
	ck_assert_uint_eq(program(flash, MIB, UNIT), 0);
	ck_assert_uint_eq(program(flash, 2 * MIB, UNIT), UNIT);
	sim_flash_destroy(flash);
}
END_TEST

START_TEST(collection_ends_with_every_head_open_and_no_spare)
{
	const struct sim_flash_config model = { UNIT, 4 * UNIT, 0, 0, true };
	struct sim_flash *flash = sim_flash_create(&model, 32 * UNIT, SIM_MAX_HANDLES + 1);
	uint64_t random = runner_seed();
	uint64_t held_bytes = 32 * UNIT;

	for (int i = 0; i < 20000; i++) {
		const uint32_t head = random_below(&random, SIM_MAX_HANDLES + 1);
		const struct sim_flash_work work =
			sim_flash_write(flash, head, random_below(&random, 32) * UNIT, UNIT);

		held_bytes += work.programmed_bytes - work.erased_bytes;
	}
	ck_assert_uint_ge(held_bytes, 32 * UNIT);
	ck_assert_uint_le(held_bytes, (8 + SIM_MAX_HANDLES + 1 + 4) * 4 * UNIT);
	sim_flash_destroy(flash);
}
END_TEST

/* Two interleaved circular logs, a short one and a long one. Returns the flash programmed. */
static uint64_t two_logs(uint32_t directive, uint32_t second_id)
{
	config.flash = (struct sim_flash_config){ UNIT, 256 * KIB, 0, 7, true };
	rig_start();
	if (directive == 1)
		ck_assert_int_eq(admin(0x19, 1, 0, 1, 0x101), 0);
	for (uint32_t i = 0; i < 4096; i++) {
		const uint32_t unit = i % 2 ? i / 2 % 64 : 64 + i / 2 % 960;
		struct nvme_command command = write_of(1, unit * 4, 4, 1);

		command.cdw12 |= directive << 20;
		command.cdw13 = (i % 2 ? 1 : second_id) << 16;
		RUN_OK(command);
	}
	ck_assert_uint_eq(sim_get_set_stats(drive, 1).host_bytes, 64 * MIB);
	return sim_get_set_stats(drive, 1).flash_bytes;
}

START_TEST(streams_and_handles_keep_lifetimes_apart)
{
	rig_profile(_i == 1 ? "streams" : "fdp", 16 * MIB);
	ck_assert_uint_eq(two_logs(_i, 2), 64 * MIB);
	ck_assert_uint_gt(two_logs(_i, 1), 64 * MIB);
}
END_TEST

static uint64_t churn_first_half(uint32_t nsid)
{
	uint64_t random = runner_seed();

	for (int i = 0; i < 2000; i++)
		RUN_OK(write_of(nsid, random_below(&random, 512) * 4, 4, 1));
	return sim_get_set_stats(drive, nsid).flash_bytes;
}

START_TEST(deallocation_spares_its_own_set_only)
{
	uint64_t spared_bytes;

	rig_profile("sets", 16 * MIB);
	config.flash = (struct sim_flash_config){ UNIT, 256 * KIB, 0, 7, true };
	rig_start();
	RUN_OK(deallocate_of(1, 2048, 2048));
	spared_bytes = churn_first_half(1);
	ck_assert_uint_eq(sim_get_set_stats(drive, 2).flash_bytes, 0);
	ck_assert_uint_gt(churn_first_half(2), 2 * spared_bytes);
}
END_TEST

void add_flash_tests(Suite *suite)
{
	TCase *tcase = rig_case(suite, "flash");

	tcase_add_test(tcase, it_agrees_with_the_benchmarks_model);
	tcase_add_test(tcase, sequential_writes_are_not_amplified_and_partial_units_are);
	tcase_add_test(tcase, the_buffer_absorbs_repeats_and_deallocations);
	tcase_add_test(tcase, collection_ends_with_every_head_open_and_no_spare);
	tcase_add_loop_test(tcase, streams_and_handles_keep_lifetimes_apart, 1, 3);
	tcase_add_test(tcase, deallocation_spares_its_own_set_only);
}
