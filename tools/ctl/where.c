#include <inttypes.h>
#include <stdio.h>

#include "cli/describe.h"
#include "cli/table.h"
#include "client.h"

static void add_rows(struct table *table, struct json_object *member)
{
	struct json_object *streams = doc_get(member, "streams");

	for (size_t i = 0; i < STREAM_COUNT; i++) {
		if (!doc_get(streams, stream_words[i]))
			continue;
		table_cell(table, "%s", member_name(member));
		table_cell(table, "%s", doc_get_text(member, "role"));
		table_cell(table, "%s", phrase_id(doc_get_number(member, "nvm_set")).text);
		table_cell(table, "%s", stream_words[i]);
		table_cell(table, "%s", doc_size(streams, stream_words[i]).text);
	}
}

static int print_where(struct json_object *reply)
{
	struct json_object *members = doc_get(reply, "members");
	const uint64_t extents = doc_get_number(reply, "extents");
	struct table table = { .layout = "llrlr" };
	uint64_t bytes = 0;

	printf("Inode %" PRIu64 ", temperature %s, %" PRIu64 " extent%s\n",
	       doc_get_number(reply, "inode"), doc_get_text(reply, "temperature"), extents,
	       extents == 1 ? "" : "s");
	if (doc_get_number(reply, "inline_bytes"))
		printf("  %s inline, with the metadata\n", doc_size(reply, "inline_bytes").text);
	if (doc_get_number(reply, "reserved_bytes"))
		printf("  %s reserved and not yet written\n",
		       doc_size(reply, "reserved_bytes").text);
	for (size_t i = 0; i < doc_count(members); i++)
		bytes += doc_get_number(doc_at(members, i), "bytes");
	if (!bytes)
		return 0;
	table_heading(&table, "MEMBER\tROLE\tSET\tSTREAM\tDATA");
	for (size_t i = 0; i < doc_count(members); i++)
		add_rows(&table, doc_at(members, i));
	return table_print(&table);
}

static int run_where(const struct invocation *invocation)
{
	struct call call;

	client_prepare(&call, "where");
	return client_run(&call, invocation, print_where);
}

const struct command where_command = {
	.name = "where",
	.operands = "FILE",
	.summary = "Show the members, NVM Sets and streams that hold a file",
	.least_operands = 1,
	.most_operands = 1,
	.run = run_where,
};
