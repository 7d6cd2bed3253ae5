#include "client.h"

enum {
	OPTION_CHECKPOINT
};

static int run_sync(const struct invocation *invocation)
{
	struct call call;

	client_prepare(&call, "sync");
	doc_bool(call.request, "checkpoint", invocation->values[OPTION_CHECKPOINT]);
	return client_run(&call, invocation, NULL);
}

const struct command sync_command = {
	.name = "sync",
	.operands = "DIR",
	.summary = "Make everything that has been written durable",
	.least_operands = 1,
	.most_operands = 1,
	.options[OPTION_CHECKPOINT] = { "checkpoint", 0, NULL,
					"also empty the journal into the tree" },
	.run = run_sync,
};
