#include "summary.h"

#include <inttypes.h>
#include <stdio.h>

#include "cli/describe.h"
#include "cli/table.h"

void summary_build(struct doc doc, const struct options *options, const struct plan_member *members,
		   const struct super *super)
{
	struct doc array;

	describe_volume(doc, super);
	doc_number(doc, "capacity_bytes", volume_plan_capacity_bytes(super));
	doc_bool(doc, "dry_run", options->dry_run);
	array = doc_array(doc, "members");
	for (uint32_t i = 0; i < super->member_count; i++) {
		const struct super_home *home = &super->homes[super->members[i].home];
		const struct device *device = members[i].device;
		const struct doc member = doc_object(array, NULL);

		doc_number(member, "index", i);
		doc_text(member, "device", device->name);
		doc_number(member, "home", super->members[i].home);
		doc_text(member, "role", role_words[home->role]);
		doc_number(member, "size_bytes", device->hints.capacity_bytes);
		doc_text(member, "io", device_path_name(device->path));
		describe_placement(member, &device->hints);
		doc_number(member, "segments", home->segment_count);
		describe_geometry(member, &home->geometry);
	}
}

static void add_row(struct table *table, struct json_object *member, bool mirror)
{
	static const char *const sizes[] = { "write_unit", "write_size", "segment_size",
					     "deallocate_unit" };
	struct json_object *geometry = doc_get(member, "geometry");

	table_cell(table, "%s", doc_get_text(member, "device"));
	if (mirror)
		table_cell(table, "%s, pair %" PRIu64, doc_get_text(member, "role"),
			   doc_get_number(member, "home"));
	else
		table_cell(table, "%s", doc_get_text(member, "role"));
	table_cell(table, "%s", phrase_id(doc_get_number(member, "nvm_set")).text);
	table_cell(table, "%s", doc_size(member, "size_bytes").text);
	for (size_t i = 0; i < ARRAY_SIZE(sizes); i++)
		table_cell(table, "%s", doc_size(geometry, sizes[i]).text);
}

int summary_print(struct json_object *summary)
{
	struct json_object *members = doc_get(summary, "members");
	const bool mirror = doc_get_bool(summary, "mirror");
	struct table table = { .layout = "llrrrrrr" };
	char title[VOLUME_TITLE_BYTES];

	printf("%s %shintfs volume %s\n", doc_get_bool(summary, "dry_run") ? "Would make" : "Made",
	       mirror ? "mirrored " : "", volume_title(summary, title));
	printf("It has room for %s, in blocks of %s.\n\n", doc_size(summary, "capacity_bytes").text,
	       doc_size(summary, "block_size").text);
	table_heading(&table,
		      "MEMBER\tROLE\tSET\tSIZE\tWRITE UNIT\tWRITE SIZE\tSEGMENT\tDEALLOCATE UNIT");
	for (size_t i = 0; i < doc_count(members); i++)
		add_row(&table, doc_at(members, i), mirror);
	return table_print(&table);
}
