#include "cli/meter.h"

#include <inttypes.h>
#include <time.h>
#include <unistd.h>

#include "cli/escape.h"

#define DRAW_INTERVAL_NS (100 * NS_PER_MS)
#define BAR_COLUMNS 30
#define ERASE_LINE "\r\033[K"

static uint64_t now_ns(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return (uint64_t)now.tv_sec * NS_PER_S + (uint64_t)now.tv_nsec;
}

static bool step(void *context, const char *phase, uint64_t done, uint64_t total)
{
	meter_show(context, phase, done, total);
	return true;
}

struct progress meter_start(struct meter *meter)
{
	*meter = (struct meter){ .enabled = isatty(STDERR_FILENO),
				 .next_draw_ns = now_ns() + DRAW_INTERVAL_NS };
	return (struct progress){ .step = step, .context = meter };
}

void meter_show(struct meter *meter, const char *phase, uint64_t done, uint64_t total)
{
	char name[40], bar[BAR_COLUMNS + 1] = "";
	double share;

	if (!meter->enabled || now_ns() < meter->next_draw_ns)
		return;
	meter->next_draw_ns = now_ns() + DRAW_INTERVAL_NS;
	meter->drawn = true;
	escape_text(name, sizeof(name), phase);
	if (!total) {
		fprintf(stderr, ERASE_LINE "%s: %" PRIu64, name, done);
		return;
	}
	share = (double)min_u64(done, total) / (double)total;
	for (int i = 0; i < BAR_COLUMNS; i++)
		bar[i] = i < (int)(share * BAR_COLUMNS) ? '#' : '.';
	fprintf(stderr, ERASE_LINE "%s [%s] %3d%%", name, bar, (int)(share * 100));
}

void meter_clear(struct meter *meter)
{
	if (meter->drawn)
		fputs(ERASE_LINE, stderr);
	meter->drawn = false;
}
