/* Dumps, checks and repairs a forged volume. One that was repaired must mount, and be clean. */
#include "check/repair.h"

#include "check/dump.h"
#include "fuzz/forge.h"

static void touch_record(void *context, const char *kind, const struct field *fields, size_t count)
{
	size_t *bytes = context;

	*bytes += strlen(kind);
	for (size_t i = 0; i < count; i++)
		*bytes += fields[i].text ? strlen(fields[i].text) : 0;
}

static void dump(struct volume *volume)
{
	size_t bytes = 0;
	const struct printer printer = { touch_record, &bytes };
	struct volume_info info;

	volume_info(volume, &info);
	print_super(&printer, info.super);
	dump_journal(volume, &printer);
	dump_nodes(volume, &printer);
	dump_items(volume, &printer, 0, OBJECT_LIMIT - 1);
}

int LLVMFuzzerTestOneInput(const uint8_t *input, size_t bytes)
{
	const struct check_options options = { .reporter = forge_reporter() };
	struct sample *sample = forge_volume(input, bytes);
	struct volume *volume = sample ? forge_open(sample, false, true) : NULL;
	struct check_result result;
	int error;

	if (!volume)
		return 0;
	dump(volume);
	error = repair_volume(volume, &options, NULL, &result);
	error = volume_close(volume) ?: error;
	report(&options.reporter, REPORT_INFO, "repair: %s", strerror(-error));
	/* A forged superblock may leave no room to work in, or name unknown features. */
	require(!error || error == -ENOSPC || error == -EOPNOTSUPP);
	if (error)
		return 0;
	volume = forge_open(sample, true, false);
	require(volume && !check_volume(volume, &options, &result));
	volume_close(volume);
	return 0;
}
