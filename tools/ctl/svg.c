#include "cli/escape.h"
#include "picture.h"

/* In pixels. */
enum {
	COLUMNS = 64,
	CELL_WIDTH = 11,
	CELL_HEIGHT = 20,
	COLUMN_PITCH = 13,
	ROW_PITCH = 23,
	MARGIN = 24,
	WIDTH = 2 * MARGIN + COLUMNS * COLUMN_PITCH,
	LINE = 20,
	TITLE_HEIGHT = 3 * LINE + MARGIN / 2,
	CAPTION_HEIGHT = 2 * LINE + MARGIN / 2,
	LEGEND_PITCH = 92,
};

static size_t home_height(struct json_object *home)
{
	return CAPTION_HEIGHT + div_round_up(picture_cell_count(home), COLUMNS) * ROW_PITCH +
	       MARGIN / 2;
}

static void write_text(FILE *stream, size_t x, size_t y, const char *attributes, const char *text)
{
	fprintf(stream, "<text x=\"%zu\" y=\"%zu\" %s>", x, y, attributes);
	escape_print(stream, ESCAPE_XML, text);
	fputs("</text>\n", stream);
}

/* A pale box for the cell, filled from the bottom as far as it is live. */
static void write_cell(FILE *stream, size_t x, size_t y, struct picture_cell cell)
{
	const char *colour = picture_styles[cell.stream].colour;
	const size_t live = div_round_up(cell.live_percent * CELL_HEIGHT, 100);

	fprintf(stream, "<path d=\"M%zu %zuh%dv%dh-%dz\" fill=\"%s\"%s/>", x, y, CELL_WIDTH,
		CELL_HEIGHT, CELL_WIDTH, colour,
		cell.stream == PICTURE_FREE ? "" : " opacity=\".3\"");
	if (live)
		fprintf(stream, "<path d=\"M%zu %zuh%dv%zuh-%dz\" fill=\"%s\"/>", x,
			y + CELL_HEIGHT - live, CELL_WIDTH, live, CELL_WIDTH, colour);
	fputc('\n', stream);
}

static void write_legend(FILE *stream, size_t y)
{
	static const char small[] = "fill=\"#57606a\"";
	size_t x = MARGIN;

	for (size_t i = 0; i <= PICTURE_FREE; i++, x += LEGEND_PITCH) {
		write_cell(stream, x, y, (struct picture_cell){ i, i == PICTURE_FREE ? 0 : 70 });
		write_text(stream, x + COLUMN_PITCH + 3, y + CELL_HEIGHT - 5, small,
			   i == PICTURE_FREE ? "free" : stream_words[i]);
	}
	write_text(stream, x, y + CELL_HEIGHT - 5, small, "solid: live; pale: not live");
}

static void write_home(FILE *stream, size_t y, struct json_object *home)
{
	char text[PICTURE_CAPTION_BYTES];

	write_text(stream, MARGIN, y + LINE, "font-weight=\"bold\"", picture_title(home, text));
	write_text(stream, MARGIN, y + 2 * LINE, "fill=\"#57606a\"", picture_caption(home, text));
	for (size_t i = 0; i < picture_cell_count(home); i++)
		write_cell(stream, MARGIN + i % COLUMNS * COLUMN_PITCH,
			   y + CAPTION_HEIGHT + i / COLUMNS * ROW_PITCH, picture_cell(home, i));
}

void picture_write_svg(FILE *stream, struct json_object *map)
{
	struct json_object *homes = doc_get(map, "homes");
	char volume[VOLUME_TITLE_BYTES], title[PICTURE_CAPTION_BYTES];
	size_t height = TITLE_HEIGHT + MARGIN / 2, y = TITLE_HEIGHT;

	for (size_t i = 0; i < doc_count(homes); i++)
		height += home_height(doc_at(homes, i));
	fprintf(stream,
		"<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"%d\" height=\"%zu\" "
		"viewBox=\"0 0 %d %zu\" font-family=\"sans-serif\" font-size=\"13\" "
		"fill=\"#1f2328\">\n<rect width=\"100%%\" height=\"100%%\" fill=\"#fff\"/>\n",
		WIDTH, height, WIDTH, height);
	snprintf(title, sizeof(title), "Segments of %s", volume_title(map, volume));
	write_text(stream, MARGIN, MARGIN + 8, "font-size=\"16\" font-weight=\"bold\"", title);
	write_legend(stream, MARGIN + LINE);
	for (size_t i = 0; i < doc_count(homes); i++) {
		write_home(stream, y, doc_at(homes, i));
		y += home_height(doc_at(homes, i));
	}
	fputs("</svg>\n", stream);
}
