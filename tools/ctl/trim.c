#include <stdio.h>

#include "cli/describe.h"
#include "client.h"

static int print_trim(struct json_object *reply)
{
	printf("Deallocated %s.\n", doc_size(reply, "deallocated_bytes").text);
	return 0;
}

static int run_trim(const struct invocation *invocation)
{
	struct call call;

	client_prepare(&call, "trim");
	return client_run(&call, invocation, print_trim);
}

const struct command trim_command = {
	.name = "trim",
	.operands = "DIR",
	.summary = "Deallocate all free space now",
	.least_operands = 1,
	.most_operands = 1,
	.run = run_trim,
};
