#include "cli/escape.h"
#include "client.h"

static int print_label(struct json_object *reply)
{
	escape_print(stdout, ESCAPE_PLAIN, doc_get_text(reply, "label"));
	putchar('\n');
	return 0;
}

static int run_label(const struct invocation *invocation)
{
	const bool sets = invocation->count > 1;
	struct call call;

	client_prepare(&call, sets ? "set-label" : "get-label");
	if (sets)
		doc_bytes(call.request, "label", invocation->operands[1]);
	return client_run(&call, invocation, sets ? NULL : print_label);
}

const struct command label_command = {
	.name = "label",
	.operands = "DIR [LABEL]",
	.summary = "Show or change the volume's label",
	.least_operands = 1,
	.most_operands = 2,
	.run = run_label,
};
