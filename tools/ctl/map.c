#include <ctype.h>
#include <string.h>
#include <strings.h>
#include <unistd.h>

#include "cli/console.h"
#include "cli/escape.h"
#include "cli/parse.h"
#include "client.h"
#include "picture.h"

#define COLUMNS 64
#define DEFAULT_CELLS 1024
#define MOST_CELLS 4096

enum {
	OPTION_SVG,
	OPTION_CELLS
};

/* The coloured map is drawn in block characters, so it needs UTF-8 too. */
static bool can_colour(void)
{
	static const char *const variables[] = { "LC_ALL", "LC_CTYPE", "LANG" };
	const char *no_colour = getenv("NO_COLOR"), *terminal = getenv("TERM");

	if (!isatty(STDOUT_FILENO) || (no_colour && *no_colour) || !terminal ||
	    !strcmp(terminal, "dumb"))
		return false;
	for (size_t i = 0; i < ARRAY_SIZE(variables); i++) {
		const char *locale = getenv(variables[i]);

		if (locale && *locale)
			return strcasestr(locale, "utf-8") || strcasestr(locale, "utf8");
	}
	return false;
}

static void print_cell(struct picture_cell cell, bool colour)
{
	static const char *const bars[] = { "\u2581", "\u2582", "\u2583", "\u2584",
					    "\u2585", "\u2586", "\u2587" };
	const struct picture_style *style = &picture_styles[cell.stream];
	const char *bar = bars[cell.live_percent * (ARRAY_SIZE(bars) - 1) / 100];

	if (colour)
		printf("\033[38;5;%um%s\033[0m", style->terminal,
		       cell.stream == PICTURE_FREE ? "\u00b7" : bar);
	else
		putchar(cell.live_percent >= 50 ? toupper(style->letter) : style->letter);
}

static void print_home(struct json_object *home, bool colour)
{
	const size_t count = picture_cell_count(home);
	char text[PICTURE_CAPTION_BYTES];

	putchar('\n');
	escape_print(stdout, ESCAPE_PLAIN, picture_title(home, text));
	printf("\n%s\n", picture_caption(home, text));
	for (size_t i = 0; i < count; i++) {
		if (i % COLUMNS == 0)
			fputs("  ", stdout);
		print_cell(picture_cell(home, i), colour);
		if ((i + 1) % COLUMNS == 0 || i + 1 == count)
			putchar('\n');
	}
}

static int print_map(struct json_object *map)
{
	struct json_object *homes = doc_get(map, "homes");
	const bool colour = can_colour();
	char title[VOLUME_TITLE_BYTES];

	printf("Segments of %s\n", volume_title(map, title));
	for (size_t i = 0; i < doc_count(homes); i++)
		print_home(doc_at(homes, i), colour);
	putchar('\n');
	for (size_t i = 0; i <= PICTURE_FREE; i++) {
		print_cell((struct picture_cell){ i, 100 }, colour);
		printf(" %s%s", i == PICTURE_FREE ? "free" : stream_words[i],
		       i == PICTURE_FREE ? "\n" : "   ");
	}
	puts(colour ? "A bar's height is its live share." : "Lower case is less than half live.");
	return 0;
}

static int save_svg(struct json_object *map, const char *path)
{
	FILE *stream;
	bool failed;

	if (!strcmp(path, "-")) {
		picture_write_svg(stdout, map);
		return EXIT_SUCCESS;
	}
	stream = fopen(path, "we");
	if (stream) {
		picture_write_svg(stream, map);
		failed = ferror(stream);
		if (!fclose(stream) && !failed)
			return EXIT_SUCCESS;
	}
	console_error("%s: cannot write: %s", path, strerror(errno));
	return EXIT_FAILURE;
}

static int run_map(const struct invocation *invocation)
{
	const char *cells = invocation->values[OPTION_CELLS];
	const char *svg = invocation->values[OPTION_SVG];
	uint64_t count = DEFAULT_CELLS;
	struct json_object *map;
	struct error error;
	struct call call;
	int status;

	if (cells && parse_number("--cells", cells, 1, MOST_CELLS, &count, &error))
		return command_misused(&error);
	client_prepare(&call, "map");
	doc_number(call.request, "cells", count);
	if (client_send(&call, invocation->operands[0], &map))
		return EXIT_FAILURE;
	status = svg ? save_svg(map, svg) : EXIT_SUCCESS;
	return client_show(invocation, map, svg ? NULL : print_map) | status;
}

const struct command map_command = {
	.name = "map",
	.operands = "DIR",
	.summary = "Draw the segments by member, temperature and fullness",
	.least_operands = 1,
	.most_operands = 1,
	.options[OPTION_SVG] = { "svg", 0, "FILE", "write a picture to FILE, or to - for output" },
	.options[OPTION_CELLS] = { "cells", 0, "N", "draw at most N cells for a member (1024)" },
	.run = run_map,
};
