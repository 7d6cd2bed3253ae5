#include "cli/escape.h"
#include "client.h"

enum {
	OPTION_FORCE
};

static int print_replace(struct json_object *reply)
{
	escape_print(stdout, ESCAPE_PLAIN, doc_get_text(reply, "device"));
	puts(" is rebuilt, and is a current member.");
	return 0;
}

static int run_replace(const struct invocation *invocation)
{
	struct call call;
	int status;

	client_prepare(&call, "replace");
	doc_bool(call.request, "force", invocation->values[OPTION_FORCE]);
	status = client_add_device(call.request, "device", invocation->operands[1],
				   invocation->operands[0]);
	return status ? client_drop(&call, status) : client_run(&call, invocation, print_replace);
}

const struct command replace_command = {
	.name = "replace",
	.operands = "DIR DEV",
	.summary = "Rebuild a mirror's missing or stale member onto a returned or new device",
	.least_operands = 2,
	.most_operands = 2,
	.options[OPTION_FORCE] = { "force", 'f', NULL, "destroy whatever a new device holds" },
	.run = run_replace,
};
