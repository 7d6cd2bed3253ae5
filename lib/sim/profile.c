/* The built-in drives. Their figures are typical of their kind, and those of no actual product. */
#include <stdio.h>
#include <string.h>
#include <strings.h>

#include "sim/config.h"
#include "util/random.h"

#define ERASE_BYTES (4 * MIB)

/* Hints that tell the truth about the flash behind them. */
static void advertise(struct sim_config *config, uint32_t unit_bytes, uint32_t optimal_bytes)
{
	struct sim_namespace_config *ns = &config->namespaces[0];

	config->flash.mapping_bytes = unit_bytes;
	ns->npwg_bytes = unit_bytes;
	ns->npwa_bytes = unit_bytes;
	ns->nows_bytes = optimal_bytes;
	ns->npdg_bytes = ERASE_BYTES;
	ns->npda_bytes = ERASE_BYTES;
}

static void make_plain(struct sim_config *config)
{
	config->namespaces[0].lba_bytes = 512;
	config->flash.mapping_bytes = 4 * KIB;
}

static void make_tlc(struct sim_config *config)
{
	advertise(config, 16 * KIB, 128 * KIB);
}

static void make_qlc(struct sim_config *config)
{
	advertise(config, 64 * KIB, 128 * KIB);
	config->namespaces[0].noiob_bytes = 128 * KIB;
	config->namespaces[0].large_fields = true;
}

static void make_qlc128(struct sim_config *config)
{
	advertise(config, 128 * KIB, 256 * KIB);
	config->namespaces[0].large_fields = true;
}

static void make_sets(struct sim_config *config)
{
	make_tlc(config);
	config->namespaces[0].large_fields = true;
	config->namespace_count = 2;
	config->set_count = 2;
	for (uint16_t id = 1; id <= config->set_count; id++) {
		config->namespaces[id - 1] = config->namespaces[0];
		config->namespaces[id - 1].nvm_set = id;
		config->sets[id - 1].endurance_group = id;
		config->sets[id - 1].optimal_write_bytes = 128 * KIB;
	}
	/* One 3 ms erase for each erase unit programmed. */
	config->maintenance = (struct sim_maintenance_config){
		.slice_ns = 3 * NS_PER_MS,
		.gap_ns = 3 * NS_PER_MS,
		.write_ns_per_mib = 3 * NS_PER_MS / (ERASE_BYTES / MIB),
		.deallocate_ns_per_mib = 20 * NS_PER_US,
		.max_debt_ns = NS_PER_S,
	};
	config->windows = (struct sim_window_config){
		.dtwin_ms = 1000,
		.dtwin_reads = 200000,
		.dtwin_writes = 4096,
		.ndwin_low_ms = 100,
		.ndwin_high_ms = 400,
	};
	config->recovery = (struct sim_recovery_config){
		.levels = 1U << 0 | 1U << 4 | 1U << 15,
		.fast_ns = 100 * NS_PER_US,
		.slow_ns = 20 * NS_PER_MS,
	};
}

static void make_streams(struct sim_config *config)
{
	make_tlc(config);
	config->streams.count = 8;
	config->streams.sws_bytes = 32 * KIB;
	config->streams.sgs = ERASE_BYTES / (32 * KIB);
}

static void make_fdp(struct sim_config *config)
{
	make_tlc(config);
	config->fdp.handles = 8;
	config->fdp.enabled = true;
	config->fdp.reclaim_unit_bytes = ERASE_BYTES;
}

static const struct profile {
	const char *name;
	const char *summary;
	void (*make)(struct sim_config *config);
} profiles[] = {
	{ "plain", "no hints", make_plain },
	{ "tlc", "16 KiB unit", make_tlc },
	{ "qlc", "64 KiB unit", make_qlc },
	{ "qlc128", "128 KiB unit", make_qlc128 },
	{ "sets", "two NVM Sets", make_sets },
	{ "streams", "Streams directive", make_streams },
	{ "fdp", "Flexible Data Placement", make_fdp },
};

static int list_profiles(const char *wrong, struct error *error)
{
	char list[256];
	size_t length = 0;

	for (size_t i = 0; i < ARRAY_SIZE(profiles) && length < sizeof(list); i++)
		length += (size_t)snprintf(list + length, sizeof(list) - length, "%s%s (%s)",
					   i ? ", " : "", profiles[i].name, profiles[i].summary);
	return error_set(error, -EINVAL, "there is no profile \"%.32s\"; choose from %s", wrong,
			 list);
}

int sim_config_profile(struct sim_config *config, const char *profile, uint64_t capacity_bytes,
		       struct error *error)
{
	size_t index = 0;

	while (index < ARRAY_SIZE(profiles) && strcasecmp(profiles[index].name, profile) != 0)
		index++;
	if (index == ARRAY_SIZE(profiles))
		return list_profiles(profile, error);
	sim_config_init(config, capacity_bytes);
	(void)snprintf(config->model, sizeof(config->model), "hintfs simulated %s",
		       profiles[index].name);
	config->identity = random_mix(index + 1);
	config->mdts_bytes = 512 * KIB;
	config->sets[0].endurance_group = 1;
	config->timing.jitter_ns = 40 * NS_PER_US;
	config->timing.write_ns_per_mib = NS_PER_MS;
	config->flash = (struct sim_flash_config){
		.erase_bytes = ERASE_BYTES,
		.buffer_bytes = MIB,
		.spare_percent = 7,
	};
	profiles[index].make(config);
	return 0;
}
