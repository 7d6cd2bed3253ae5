#include <inttypes.h>

#include "cli/describe.h"
#include "cli/escape.h"
#include "client.h"

#define EXIT_DAMAGED 4 /* as fsck's */

static int print_scrub(struct json_object *reply)
{
	struct json_object *findings = doc_get(reply, "findings");
	const uint64_t bad_copies = doc_get_number(reply, "bad_copies");

	for (size_t i = 0; i < doc_count(findings); i++) {
		escape_print(stdout, ESCAPE_PLAIN, doc_as_text(doc_at(findings, i)));
		putchar('\n');
	}
	if (doc_get_number(reply, "findings_left_out"))
		printf("The daemon's log has %" PRIu64 " more such lines.\n",
		       doc_get_number(reply, "findings_left_out"));
	printf("Verified %s.", doc_size(reply, "verified_bytes").text);
	if (bad_copies)
		printf(" Bad copies: %" PRIu64 ", repaired: %" PRIu64 ".", bad_copies,
		       doc_get_number(reply, "repaired_copies"));
	if (doc_get_number(reply, "damaged_files"))
		printf(" Damaged files: %" PRIu64 ".", doc_get_number(reply, "damaged_files"));
	if (doc_get_number(reply, "lost_nodes"))
		printf(" Lost tree nodes: %" PRIu64 ".", doc_get_number(reply, "lost_nodes"));
	if (!doc_get_bool(reply, "clean"))
		puts(" Damage is left.");
	else
		puts(bad_copies ? " Nothing was lost." : " No damage was found.");
	return 0;
}

static int run_scrub(const struct invocation *invocation)
{
	struct json_object *reply;
	struct call call;
	int verdict;

	client_prepare(&call, "scrub");
	if (client_send(&call, invocation->operands[0], &reply))
		return EXIT_FAILURE;
	verdict = doc_get_bool(reply, "clean") ? EXIT_SUCCESS : EXIT_DAMAGED;
	return client_show(invocation, reply, print_scrub) ? EXIT_FAILURE : verdict;
}

const struct command scrub_command = {
	.name = "scrub",
	.operands = "DIR",
	.summary = "Verify every checksum, repair from a mirror, and name damaged files",
	.least_operands = 1,
	.most_operands = 1,
	.run = run_scrub,
};
