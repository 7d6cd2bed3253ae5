#include "store/extent.h"
#include "unit/engine/suites.h"
#include "util/random.h"

#define BLOCK 4096

void overwrite(struct rig *rig, uint64_t file, uint64_t seed, uint64_t file_bytes,
	       uint64_t total_bytes, uint32_t sync_every)
{
	uint64_t random = runner_seed();

	for (uint64_t i = 1; i <= total_bytes / BLOCK; i++) {
		rig_write(rig, file, seed, random_below(&random, file_bytes / BLOCK) * BLOCK,
			  BLOCK);
		if (i % sync_every == 0 && fs_sync(rig->fs))
			ck_abort_msg("%s", rig->log);
	}
}

static uint64_t count_commands(struct rig *rig)
{
	uint64_t commands = 0;

	for (uint32_t nsid = 1; nsid <= rig->config.namespace_count; nsid++) {
		for (int kind = SIM_READ; kind <= SIM_DEALLOCATE; kind++)
			commands += sim_get_audit(rig->drive, nsid)->commands[kind];
	}
	return commands;
}

void assert_comes_to_rest(struct rig *rig)
{
	uint64_t commands;

	loop_sleep(rig->loop, 60 * NS_PER_S);
	commands = count_commands(rig);
	loop_sleep(rig->loop, 3600 * NS_PER_S);
	ck_assert_uint_eq(count_commands(rig), commands);
}

void flip_byte(struct rig *rig, uint32_t nsid, uint64_t offset_bytes)
{
	uint8_t byte;

	ck_assert_int_eq(sim_peek(rig->drive, nsid, offset_bytes, &byte, 1), 0);
	byte ^= 0x40;
	ck_assert_int_eq(sim_poke(rig->drive, nsid, offset_bytes, &byte, 1), 0);
}
