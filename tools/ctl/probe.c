#include <limits.h>
#include <stdio.h>
#include <string.h>

#include "cli/console.h"
#include "cli/parse.h"
#include "command.h"
#include "explain.h"
#include "nvme/identify.h"
#include "volume/volume.h"

enum {
	OPTION_IDENTIFY,
	OPTION_HINT,
	OPTION_IO
};

struct page {
	const char *file;
	const void **slot;
	bool required;
	uint8_t bytes[IDENTIFY_BYTES + 1]; /* one more, to notice a longer file */
};

static int read_page(const char *directory, struct page *page, struct error *error)
{
	char path[PATH_MAX];
	size_t length;
	FILE *file;

	snprintf(path, sizeof(path), "%s/%s", directory, page->file);
	file = fopen(path, "re");
	if (!file && errno == ENOENT && !page->required)
		return 0;
	if (!file)
		return error_set(error, -errno, "%s: %s; see 'Probing' in hintctl(8)", path,
				 strerror(errno));
	length = fread(page->bytes, 1, sizeof(page->bytes), file);
	fclose(file);
	/* Redirecting a command that the drive rejects leaves an empty file. */
	if (!length && !page->required)
		return 0;
	if (length != IDENTIFY_BYTES)
		return error_set(
			error, -EINVAL,
			"%s: not %d bytes of Identify data; save it with --output-format=binary",
			path, IDENTIFY_BYTES);
	*page->slot = page->bytes;
	return 0;
}

static int probe_saved(struct findings *findings, struct error *error)
{
	struct identify_data data = { 0 };
	struct page pages[] = {
		{ .file = "id-ns.bin", .required = true, .slot = &data.ns },
		{ .file = "id-ctrl.bin", .required = true, .slot = &data.ctrl },
		{ .file = "nvm-id-ns.bin", .slot = &data.nvm_ns },
		{ .file = "nvm-id-ctrl.bin", .slot = &data.nvm_ctrl },
		{ .file = "nvmset.bin", .slot = &data.set_list },
	};

	for (size_t i = 0; i < ARRAY_SIZE(pages); i++)
		if (read_page(findings->name, &pages[i], error))
			return -EINVAL;
	return identify_decode(&data, findings->name, &findings->hints, NULL, &findings->oddities,
			       error);
}

static void note_fallback(void *context, enum report_level level, const char *text)
{
	(void)level;
	geometry_note(context, "%s", text);
}

static void inspect(struct device *device, struct findings *findings)
{
	struct signature other;
	struct error error;

	findings->path = device->path;
	findings->hints = device->hints;
	for (uint32_t i = 0; i < device->warnings.count; i++)
		geometry_note(&findings->oddities, "%s", device->warnings.line[i]);
	findings->has_wear = !device_read_wear(device, &findings->wear);
	if (signature_find(device, &findings->contents, &error))
		geometry_note(&findings->oddities, "%s", error.text);
	findings->is_member = !volume_identify(device, &findings->super, NULL) &&
			      !signature_supersedes(device, &findings->super, &other);
}

/* It makes no claim, so a device can be probed while it is mounted. */
static int probe_device(struct findings *findings, struct error *error)
{
	const struct device_options options = { .path = findings->path,
						.read_only = true,
						.reporter = { note_fallback,
							      &findings->oddities } };
	struct loop *loop = loop_create(LOOP_CLOCK_REAL);
	struct device *device;
	int result;

	if (!loop)
		return error_set(error, -ENOMEM, "out of memory");
	result = device_open(loop, findings->name, &options, &device, error);
	if (!result) {
		inspect(device, findings);
		device_close(device);
	}
	loop_destroy(loop);
	return result;
}

static int show(const struct findings *findings, bool json, struct error *error)
{
	bool failed = false;

	if (json) {
		const struct doc doc = doc_create(&failed);

		explain_build(doc, findings);
		failed = failed || doc_print(doc.json);
		json_object_put(doc.json);
	} else {
		failed = explain_print(findings);
	}
	return failed ? error_set(error, -ENOMEM, "out of memory") : 0;
}

static int read_options(const struct invocation *invocation, struct findings *findings,
			uint64_t hint_bytes[HINT_OVERRIDABLE], struct error *error)
{
	const char *directory = invocation->values[OPTION_IDENTIFY];
	const char *hints = invocation->values[OPTION_HINT];
	const char *io = invocation->values[OPTION_IO];

	if (!directory == !invocation->count)
		return error_set(error, -EINVAL, "probe: give either DEV or --identify DIR");
	findings->name = directory ? directory : invocation->operands[0];
	if (hints && parse_hints("--hint", hints, hint_bytes, error))
		return -EINVAL;
	return io && !directory ? parse_path("--io", io, &findings->path, error) : 0;
}

static int run_probe(const struct invocation *invocation)
{
	uint64_t hint_bytes[HINT_OVERRIDABLE] = { 0 };
	struct findings findings = { 0 };
	struct error error;
	int result;

	if (read_options(invocation, &findings, hint_bytes, &error))
		return command_misused(&error);
	result = invocation->count ? probe_device(&findings, &error)
				   : probe_saved(&findings, &error);
	if (!result) {
		if (findings.is_member)
			hints_override(&findings.hints, findings.super.hint_bytes);
		hints_override(&findings.hints, hint_bytes);
		geometry_derive(&findings.hints, 1, 0, &findings.geometry, &findings.relaxed);
		result = show(&findings, invocation->json, &error);
	}
	if (result)
		console_error("%s", error.text);
	return result ? EXIT_FAILURE : EXIT_SUCCESS;
}

const struct command probe_command = {
	.name = "probe",
	.operands = "DEV | --identify DIR",
	.summary = "Explain a drive's hints, and what hintfs makes of them",
	.most_operands = 1,
	.options[OPTION_IDENTIFY] = { "identify", 0, "DIR", "read what nvme-cli saved in DIR" },
	.options[OPTION_HINT] = { "hint", 0, "KEY=SIZE,...",
				  "try hints, as mkfs.hintfs takes them" },
	.options[OPTION_IO] = { "io", 0, "PATH", "auto, passthru, block or sync" },
	.run = run_probe,
};
