/* The reply to `hintctl map`: each home's segments, summed into as many cells as can be drawn. */
#include "cli/describe.h"
#include "control/request.h"

#define MOST_CELLS 4096 /* of one home */

struct cell {
	uint64_t blocks;
	uint64_t live_blocks;
	uint64_t weights[STREAM_COUNT];
};

struct totals {
	uint64_t segments[STREAM_COUNT];
	uint64_t live_blocks[STREAM_COUNT];
	uint64_t free_segments;
};

static void count_segment(const struct volume_segment_info *segment, struct cell *cell,
			  struct totals *totals)
{
	cell->blocks += segment->blocks;
	if (!segment->used) {
		totals->free_segments++;
		return;
	}
	cell->live_blocks += segment->live_blocks;
	cell->weights[segment->stream] += segment->live_blocks + 1;
	totals->segments[segment->stream]++;
	totals->live_blocks[segment->stream] += segment->live_blocks;
}

/* The stream with most live data there, or NULL if the cell is free. */
static const char *main_stream(const struct cell *cell)
{
	size_t best = 0;

	for (size_t i = 1; i < STREAM_COUNT; i++)
		if (cell->weights[i] > cell->weights[best])
			best = i;
	return cell->weights[best] ? stream_words[best] : NULL;
}

static void reply_cells(struct request *request, struct doc doc, uint32_t home, uint32_t per_cell,
			struct totals *totals)
{
	const struct doc streams = doc_array(doc, "cell_streams");
	const struct doc percents = doc_array(doc, "cell_live_percents");
	struct volume_segment_info segment;

	for (uint32_t first = 0;; first += per_cell) {
		struct cell cell = { 0 };

		for (uint32_t i = first; i < first + per_cell; i++)
			if (volume_segment_info(request->volume, home, i, &segment))
				count_segment(&segment, &cell, totals);
		if (!cell.blocks)
			return;
		doc_text(streams, NULL, main_stream(&cell));
		doc_number(percents, NULL, div_round_up(100 * cell.live_blocks, cell.blocks));
	}
}

static void reply_totals(struct doc doc, const struct totals *totals, uint32_t block_bytes)
{
	const struct doc streams = doc_object(doc, "streams");

	doc_number(doc, "free_segments", totals->free_segments);
	for (size_t i = 0; i < STREAM_COUNT; i++) {
		const struct doc stream = doc_object(streams, stream_words[i]);

		doc_number(stream, "segments", totals->segments[i]);
		doc_number(stream, "live_bytes", totals->live_blocks[i] * block_bytes);
	}
}

int serve_map(struct request *request)
{
	const uint64_t asked = doc_get_number(request->arguments, "cells");
	const uint64_t cells = asked ? min_u64(asked, MOST_CELLS) : MOST_CELLS;
	struct volume_info info;
	struct doc homes;

	volume_info(request->volume, &info);
	describe_volume(request->reply, info.super);
	homes = doc_array(request->reply, "homes");
	for (uint32_t home = 0; home < info.super->home_count; home++) {
		const struct super_home *layout = &info.super->homes[home];
		const uint32_t per_cell = (uint32_t)div_round_up(layout->segment_count, cells);
		const struct doc doc = doc_object(homes, NULL);
		const struct doc members = doc_array(doc, "members");
		struct totals totals = { 0 };

		for (uint32_t i = 0; i < info.super->member_count; i++)
			if (info.super->members[i].home == home)
				reply_member(members, &info, i);
		doc_text(doc, "role", role_words[layout->role]);
		doc_number(doc, "segment_size", layout->geometry.segment_bytes);
		doc_number(doc, "segments", layout->segment_count);
		doc_number(doc, "segments_per_cell", per_cell);
		reply_cells(request, doc, home, per_cell, &totals);
		reply_totals(doc, &totals, info.super->block_bytes);
	}
	return 0;
}
