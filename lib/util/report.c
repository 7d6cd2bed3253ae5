#include "util/report.h"

#include <stdarg.h>
#include <stdio.h>

void report(const struct reporter *reporter, enum report_level level, const char *format, ...)
{
	char text[2048];
	va_list arguments;

	if (!reporter || !reporter->line)
		return;
	va_start(arguments, format);
	vsnprintf(text, sizeof(text), format, arguments);
	va_end(arguments);
	reporter->line(reporter->context, level, text);
}

int error_set(struct error *error, int code, const char *format, ...)
{
	va_list arguments;

	if (!error)
		return code;
	va_start(arguments, format);
	vsnprintf(error->text, sizeof(error->text), format, arguments);
	va_end(arguments);
	return code;
}

int progress_step(const struct progress *progress, const char *phase, uint64_t done, uint64_t total)
{
	if (!progress || !progress->step)
		return 0;
	return progress->step(progress->context, phase, done, total) ? 0 : -EINTR;
}
