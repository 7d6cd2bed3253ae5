#include <fts.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

#include "cli/console.h"
#include "cli/describe.h"
#include "cli/meter.h"
#include "cli/parse.h"
#include "client.h"

enum {
	OPTION_RECURSIVE
};

static int print_temperature(struct json_object *reply)
{
	puts(doc_get_text(reply, "temperature"));
	return 0;
}

static void prepare_change(struct call *call, const char *temperature)
{
	client_prepare(call, "set-temperature");
	doc_text(call->request, "temperature", temperature);
}

static int change_entry(const FTSENT *entry, dev_t volume, const char *temperature)
{
	struct json_object *reply;
	struct call call;
	int status;

	if (entry->fts_info == FTS_DNR || entry->fts_info == FTS_NS || entry->fts_info == FTS_ERR) {
		console_error("%s: %s", entry->fts_path, strerror(entry->fts_errno));
		return EXIT_FAILURE;
	}
	if ((entry->fts_info != FTS_F && entry->fts_info != FTS_D) ||
	    entry->fts_level == FTS_ROOTLEVEL || entry->fts_statp->st_dev != volume)
		return EXIT_SUCCESS;
	prepare_change(&call, temperature);
	status = client_send(&call, entry->fts_path, &reply);
	json_object_put(reply);
	return status;
}

/* Like chmod -R, it carries on past a file that it may not change. */
static int change_below(char *path, const char *temperature)
{
	char *roots[] = { path, NULL };
	FTS *fts = fts_open(roots, FTS_PHYSICAL | FTS_COMFOLLOW | FTS_NOCHDIR | FTS_XDEV, NULL);
	const FTSENT *entry = fts ? fts_read(fts) : NULL;
	const dev_t volume = entry ? entry->fts_statp->st_dev : 0;
	int status = EXIT_SUCCESS;
	struct meter meter;

	meter_start(&meter);
	for (uint64_t count = 0; entry; entry = fts_read(fts)) {
		meter_show(&meter, "files", ++count, 0);
		status |= change_entry(entry, volume, temperature);
		errno = 0;
	}
	meter_clear(&meter);
	if (errno) {
		console_error("%s: %s", path, strerror(errno));
		status = EXIT_FAILURE;
	}
	if (fts)
		fts_close(fts);
	return status;
}

static int run_temp(const struct invocation *invocation)
{
	struct error error;
	struct call call;
	int choice, status;

	if (invocation->count == 1) {
		client_prepare(&call, "get-temperature");
		return client_run(&call, invocation, print_temperature);
	}
	choice = parse_choice("temperature", invocation->operands[1], temperature_words,
			      ARRAY_SIZE(temperature_words), &error);
	if (choice < 0)
		return command_misused(&error);
	prepare_change(&call, temperature_words[choice]);
	status = client_run(&call, invocation, NULL);
	if (status || !invocation->values[OPTION_RECURSIVE])
		return status;
	return change_below(invocation->operands[0], temperature_words[choice]);
}

const struct command temp_command = {
	.name = "temp",
	.operands = "FILE [hot | cold | auto]",
	.summary = "Show or set the temperature of a file, or of a directory's new files",
	.least_operands = 1,
	.most_operands = 2,
	.options[OPTION_RECURSIVE] = { "recursive", 'r', NULL,
				       "also set all that the directory holds already" },
	.run = run_temp,
};
