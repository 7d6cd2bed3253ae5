#include "cli/table.h"

#include <limits.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include "cli/escape.h"

#define GAP_COLUMNS 2

void table_cell(struct table *table, const char *format, ...)
{
	char text[PATH_MAX], escaped[ESCAPED_BYTES(PATH_MAX)];
	va_list arguments;
	char *cell;

	va_start(arguments, format);
	vsnprintf(text, sizeof(text), format, arguments);
	va_end(arguments);
	cell = strdup(escape_text(escaped, sizeof(escaped), text));
	if (!cell || array_reserve(&table->cells, 1)) {
		free(cell);
		table->failed = true;
		return;
	}
	table->cells.items[table->cells.count++] = cell;
}

void table_heading(struct table *table, const char *words)
{
	for (;;) {
		const size_t length = strcspn(words, "\t");

		table_cell(table, "%.*s", (int)length, words);
		if (!words[length])
			return;
		words += length + 1;
	}
}

static size_t count_characters(const char *text)
{
	size_t count = 0;

	for (; *text; text++)
		count += (*text & 0xc0) != 0x80;
	return count;
}

static void print_cells(const struct table *table)
{
	const size_t columns = strlen(table->layout);
	size_t widths[TABLE_MAX_COLUMNS] = { 0 };
	size_t owed = 0; /* blanks are put off, so that no line ends in them */

	for (size_t i = 0; i < table->cells.count; i++)
		widths[i % columns] =
			max_u64(widths[i % columns], count_characters(table->cells.items[i]));
	for (size_t i = 0; i < table->cells.count; i++) {
		const char *cell = table->cells.items[i];
		const size_t column = i % columns;
		const size_t slack = widths[column] - count_characters(cell);
		const size_t before = table->layout[column] == 'r' ? slack : 0;

		owed += GAP_COLUMNS + before;
		if (*cell) {
			printf("%*s%s", (int)owed, "", cell);
			owed = 0;
		}
		owed += slack - before;
		if (column + 1 == columns) {
			putchar('\n');
			owed = 0;
		}
	}
}

int table_print(struct table *table)
{
	const bool failed = table->failed;

	if (!failed)
		print_cells(table);
	for (size_t i = 0; i < table->cells.count; i++)
		free(table->cells.items[i]);
	free(table->cells.items);
	*table = (struct table){ .layout = table->layout };
	return failed ? -ENOMEM : 0;
}
