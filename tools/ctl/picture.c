#include "picture.h"

#include <inttypes.h>
#include <stdarg.h>
#include <string.h>

#include "client.h"

/* Data runs from red to blue as it cools. */
const struct picture_style picture_styles[] = {
	[STREAM_JOURNAL] = { 'j', 244, "#57606a" }, [STREAM_NODES] = { 'm', 135, "#8e5bc7" },
	[STREAM_HOT] = { 'h', 196, "#d7301f" },	    [STREAM_WARM] = { 'w', 214, "#f5a623" },
	[STREAM_COOL] = { 'o', 44, "#3cb8b2" },	    [STREAM_COLD] = { 'c', 27, "#2166ac" },
	[PICTURE_FREE] = { '.', 240, "#eceff2" },
};

size_t picture_cell_count(struct json_object *home)
{
	return doc_count(doc_get(home, "cell_streams"));
}

struct picture_cell picture_cell(struct json_object *home, size_t index)
{
	const char *word = doc_as_text(doc_at(doc_get(home, "cell_streams"), index));
	const uint64_t percent =
		json_object_get_uint64(doc_at(doc_get(home, "cell_live_percents"), index));
	struct picture_cell cell = { .live_percent = (uint32_t)min_u64(percent, 100) };

	while (cell.stream < STREAM_COUNT && strcmp(word, stream_words[cell.stream]))
		cell.stream++;
	return cell;
}

PRINTF_LIKE(2, 3)
static void append(char text[PICTURE_CAPTION_BYTES], const char *format, ...)
{
	const size_t used = strlen(text);
	va_list arguments;

	va_start(arguments, format);
	vsnprintf(text + used, PICTURE_CAPTION_BYTES - used, format, arguments);
	va_end(arguments);
}

const char *picture_title(struct json_object *home, char text[PICTURE_CAPTION_BYTES])
{
	struct json_object *members = doc_get(home, "members");
	const char *role = doc_get_text(home, "role");

	text[0] = '\0';
	for (size_t i = 0; i < doc_count(members); i++) {
		struct json_object *member = doc_at(members, i);

		append(text, "%s%s", i ? " = " : "", member_name(member));
		if (doc_get(member, "nvm_set"))
			append(text, " (NVM Set %" PRIu64 ")", doc_get_number(member, "nvm_set"));
	}
	if (strcmp(role, role_words[ROLE_ANY]))
		append(text, ", %s", role);
	return text;
}

const char *picture_caption(struct json_object *home, char text[PICTURE_CAPTION_BYTES])
{
	const uint64_t per_cell = doc_get_number(home, "segments_per_cell");
	uint64_t live_bytes = 0;

	DOC_FOREACH(pair, doc_get(home, "streams"))
		if (strcmp(doc_key(pair), stream_words[STREAM_JOURNAL]))
			live_bytes += doc_get_number(doc_value(pair), "live_bytes");
	text[0] = '\0';
	append(text, "%" PRIu64 " segments of %s, %" PRIu64 " free; %s live",
	       doc_get_number(home, "segments"), doc_size(home, "segment_size").text,
	       doc_get_number(home, "free_segments"), phrase_size(live_bytes).text);
	if (per_cell > 1)
		append(text, "; %" PRIu64 " segments to a cell", per_cell);
	return text;
}
