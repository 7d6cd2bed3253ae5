#include <inttypes.h>
#include <stdio.h>

#include "cli/describe.h"
#include "cli/parse.h"
#include "client.h"

#define DEFAULT_PERCENT 75

enum {
	OPTION_LIVE
};

static int print_clean(struct json_object *reply)
{
	printf("Cleaned %" PRIu64 " segments and migrated %" PRIu64 ", moving %s.\n",
	       doc_get_number(reply, "cleaned_segments"),
	       doc_get_number(reply, "migrated_segments"), doc_size(reply, "moved_bytes").text);
	return 0;
}

static int run_clean(const struct invocation *invocation)
{
	const char *live = invocation->values[OPTION_LIVE];
	uint64_t percent = DEFAULT_PERCENT;
	struct error error;
	struct call call;

	if (live && parse_number("--live", live, 0, 100, &percent, &error))
		return command_misused(&error);
	client_prepare(&call, "clean");
	doc_number(call.request, "percent", percent);
	return client_run(&call, invocation, print_clean);
}

const struct command clean_command = {
	.name = "clean",
	.operands = "DIR",
	.summary = "Empty partly dead segments, and move cooled data to the cold members",
	.least_operands = 1,
	.most_operands = 1,
	.options[OPTION_LIVE] = { "live", 0, "PERCENT",
				  "empty the segments that are at most this live (75)" },
	.run = run_clean,
};
