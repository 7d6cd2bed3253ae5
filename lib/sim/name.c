#include "sim/name.h"

#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "util/parse.h"

enum key {
	KEY_FILE,
	KEY_REPORT,
	KEY_SIZE,
	KEY_NS,
	KEY_UNIT,
	KEY_FULL,
	KEY_FLASH,
	KEY_HINTS,
	KEY_DEALLOCATE,
	KEY_TIMING,
	KEY_COUNT,
};

static const char *const key_names[KEY_COUNT] = {
	"file", "report", "size", "ns", "unit", "full", "flash", "hints", "deallocate", "timing",
};

#define FIRST_SWITCH KEY_FULL

/* Returns 0 for anything but a positive binary size such as 4096, 16k, "16 KiB" or 1.5G. */
static uint64_t size_of(const char *text)
{
	uint64_t bytes;

	return parse_size("size", text, &bytes, NULL) ? 0 : bytes;
}

/* Without a value, a switch is on. */
static int split_options(char *text, const char *values[KEY_COUNT], struct error *error)
{
	for (char *value = strsep(&text, ":"); value; value = strsep(&text, ":")) {
		const char *key = strsep(&value, "=");
		size_t id = 0;

		while (id < KEY_COUNT && strcasecmp(key_names[id], key) != 0)
			id++;
		if (id == KEY_COUNT)
			return error_set(
				error, -EINVAL,
				"there is no option \"%.32s\"; use file=PATH, report=PATH, "
				"size=SIZE, ns=N, unit=SIZE, or on or off for full, flash, "
				"hints, deallocate and timing",
				key);
		if (id < FIRST_SWITCH && (!value || !*value))
			return error_set(error, -EINVAL, "%s= needs a value", key_names[id]);
		if (id >= FIRST_SWITCH && value && strcasecmp(value, "on") != 0 &&
		    strcasecmp(value, "off") != 0)
			return error_set(error, -EINVAL, "%s= takes on or off", key_names[id]);
		values[id] = value ? value : "on";
	}
	return 0;
}

static bool says(const char *value, const char *word)
{
	return value && !strcasecmp(value, word);
}

/* The flash changes, and so do the hints that describe it. */
static int apply_unit(struct sim_config *config, const char *value, struct error *error)
{
	const uint64_t unit_bytes = size_of(value);

	if (unit_bytes < 4 * KIB || unit_bytes > config->mdts_bytes ||
	    config->flash.erase_bytes % unit_bytes)
		return error_set(error, -EINVAL, "unit= takes a power of two from 4K to %juK",
				 (uintmax_t)(config->mdts_bytes / KIB));
	config->flash.mapping_bytes = (uint32_t)unit_bytes;
	for (uint32_t i = 0; i < config->namespace_count; i++) {
		struct sim_namespace_config *ns = &config->namespaces[i];

		if (!ns->npwg_bytes)
			continue;
		ns->npwg_bytes = unit_bytes;
		ns->npwa_bytes = unit_bytes;
		ns->nows_bytes = max_u64(ns->nows_bytes, unit_bytes);
		ns->noiob_bytes = round_up(ns->noiob_bytes, unit_bytes);
	}
	return 0;
}

static void hide_hints(struct sim_config *config)
{
	for (uint32_t i = 0; i < config->namespace_count; i++) {
		struct sim_namespace_config *ns = &config->namespaces[i];

		*ns = (struct sim_namespace_config){ .lba_bytes = ns->lba_bytes,
						     .nvm_set = ns->nvm_set };
	}
	for (uint16_t i = 0; i < config->set_count; i++)
		config->sets[i].optimal_write_bytes = 0;
}

static void apply_switches(struct sim_config *config, const char *const values[KEY_COUNT])
{
	config->flash.starts_full = says(values[KEY_FULL], "on");
	config->can_deallocate = !says(values[KEY_DEALLOCATE], "off");
	if (says(values[KEY_FLASH], "off"))
		config->flash = (struct sim_flash_config){ 0 };
	if (says(values[KEY_HINTS], "off"))
		hide_hints(config);
	if (says(values[KEY_TIMING], "off")) {
		config->timing = (struct sim_timing){ 0 };
		config->maintenance = (struct sim_maintenance_config){ 0 };
	}
}

static int apply_values(struct sim_name *name, const char *const values[KEY_COUNT],
			struct error *error)
{
	const uint32_t count = name->config.namespace_count;
	const char *ns = values[KEY_NS] ? values[KEY_NS] : "1";

	name->file = values[KEY_FILE];
	name->report = values[KEY_REPORT];
	name->nsid = (uint32_t)(ns[0] - '0');
	if (ns[1] || !name->nsid || name->nsid > count)
		return error_set(error, -EINVAL, "ns= takes a number from 1 to %u on this drive",
				 count);
	name->size_bytes = values[KEY_SIZE] ? size_of(values[KEY_SIZE]) : 0;
	if (values[KEY_SIZE] && name->size_bytes < MIB)
		return error_set(error, -EINVAL,
				 "size= takes a size from 1M up, such as 512M or 1.5G");
	return values[KEY_UNIT] ? apply_unit(&name->config, values[KEY_UNIT], error) : 0;
}

int sim_name_parse(char *text, struct sim_name *name, struct error *error)
{
	const char *values[KEY_COUNT] = { NULL };
	const char *profile = strsep(&text, ":");
	int err = sim_config_profile(&name->config, profile, 0, error);

	if (!err)
		err = split_options(text, values, error);
	if (!err)
		err = apply_values(name, values, error);
	if (!err)
		apply_switches(&name->config, values);
	return err;
}
