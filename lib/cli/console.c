#include "cli/console.h"

#include <stdarg.h>
#include <string.h>

#include "cli/escape.h"

#define LINE_BYTES 2048

static void print_line(void *context, enum report_level level, const char *text)
{
	char escaped[ESCAPED_BYTES(LINE_BYTES)];

	(void)context;
	fflush(stdout);
	fprintf(stderr, "%s: %s%s\n", program_invocation_short_name,
		level == REPORT_WARNING ? "warning: " : "",
		escape_text(escaped, sizeof(escaped), text));
}

PRINTF_LIKE(2, 0)
static void print_formatted(enum report_level level, const char *format, va_list arguments)
{
	char text[LINE_BYTES];

	vsnprintf(text, sizeof(text), format, arguments);
	print_line(NULL, level, text);
}

struct reporter console_reporter(void)
{
	return (struct reporter){ .line = print_line };
}

void console_error(const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);
	print_formatted(REPORT_ERROR, format, arguments);
	va_end(arguments);
}

void console_warning(const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);
	print_formatted(REPORT_WARNING, format, arguments);
	va_end(arguments);
}

void console_version(const char *program)
{
	printf("%s (%s) %s\n", program, PACKAGE_NAME, PACKAGE_VERSION);
}

int console_flush(void)
{
	if (!fflush(stdout) && !ferror(stdout))
		return 0;
	console_error("cannot write the output: %s", strerror(errno));
	return -EIO;
}
