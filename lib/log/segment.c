#include "log/segment.h"

#include <stdlib.h>

#include "log/deallocate.h"
#include "log/placement.h"
#include "log/readahead.h"

int segment_table_grow(struct log *log, uint32_t index)
{
	const uint32_t count = log->super.homes[index].segment_count;
	struct home *home = &log->homes[index];

	while (home->pages.count * SEGMENTS_PER_PAGE < count) {
		struct segment *page = calloc(SEGMENTS_PER_PAGE, sizeof(*page));

		if (!page || array_reserve(&home->pages, 1)) {
			free(page);
			return -ENOMEM;
		}
		home->pages.items[home->pages.count++] = page;
	}
	for (; home->segment_count < count; home->segment_count++) {
		struct segment *segment = home_segment(home, home->segment_count);

		segment->home = (uint8_t)index;
		segment->index = home->segment_count;
		home->free_segments++;
	}
	return 0;
}

void segment_table_destroy(struct log *log)
{
	for (uint32_t i = 0; i < MAX_MEMBERS; i++) {
		for (size_t page = 0; page < log->homes[i].pages.count; page++)
			free(log->homes[i].pages.items[page]);
		free(log->homes[i].pages.items);
	}
}

struct segment *segment_next(const struct log *log, const struct segment *segment)
{
	uint32_t home = segment ? segment->home : 0;
	uint32_t index = segment ? segment->index + 1 : 0;

	for (; home < log->super.home_count; home++, index = 0) {
		if (index < log->homes[home].segment_count)
			return home_segment(&log->homes[home], index);
	}
	return NULL;
}

struct group segment_group(const struct home *home, uint32_t index)
{
	const uint32_t place = (index + home->group_phase) % home->group_segments;

	return (struct group){ (uint32_t)sub_or_zero(index, place),
			       min_u32(index + (home->group_segments - place),
				       home->segment_count) };
}

uint64_t log_free_blocks(const struct log *log)
{
	uint64_t blocks = 0;

	for (uint32_t i = 0; i < log->super.home_count; i++) {
		const struct home *home = &log->homes[i];

		blocks += (uint64_t)(home->free_segments + home->deallocating_segments) *
			  home->segment_blocks;
	}
	return blocks;
}

uint32_t log_ready_segments(const struct log *log)
{
	uint32_t segments = 0;

	for (uint32_t i = 0; i < log->super.home_count; i++)
		segments += log->homes[i].free_segments;
	return segments;
}

/* A free segment in `group`, by preference one that has been deallocated. */
static struct segment *free_in_group(const struct home *home, struct group group)
{
	struct segment *mapped = NULL;

	for (uint32_t i = group.first; i < group.end; i++) {
		struct segment *segment = home_segment(home, i);

		if (segment->state == SEGMENT_FREE && !segment->mapped)
			return segment;
		if (segment->state == SEGMENT_FREE && !mapped)
			mapped = segment;
	}
	return mapped;
}

/* The group with the most free segments, looking on from the cursor for a wholly clean one. */
static struct group emptiest_group(struct home *home)
{
	struct group group = segment_group(home, home->cursor % home->segment_count);
	const uint32_t start = group.first;
	struct group best = group;
	uint64_t best_score = 0;

	do {
		const uint64_t size = group.end - group.first;
		uint64_t score = 0;

		for (uint32_t i = group.first; i < group.end; i++) {
			const struct segment *segment = home_segment(home, i);

			if (segment->state == SEGMENT_FREE)
				score += segment->mapped ? 2 : 3;
		}
		if (score > best_score) {
			best_score = score;
			best = group;
		}
		if (score == 3 * size) {
			best = group;
			break;
		}
		group = segment_group(home, group.end % home->segment_count);
	} while (group.first != start);
	home->cursor = best.end;
	return best;
}

void segment_claim(struct log *log, struct segment *segment, enum stream_id stream)
{
	struct home *home = &log->homes[segment->home];

	assert(segment->state == SEGMENT_FREE);
	home->free_segments--;
	home->mapped_segments -= segment->mapped;
	segment->state = SEGMENT_FULL;
	segment->stream = (uint8_t)stream;
	segment->mapped = segment->keep_hot = segment->evacuate = segment->stuck = false;
	segment->written_blocks = 0;
	segment->clock = segment->time_s = 0;
}

static bool continues_unit(const struct log *log, const struct segment *previous,
			   const struct home *chosen)
{
	return log->homes[previous->home].group_segments > 1 &&
	       log->super.homes[previous->home].role == log->super.homes[chosen - log->homes].role;
}

struct segment *segment_allocate(struct log *log, enum stream_id stream)
{
	const struct segment *previous = log->streams[stream].previous;
	struct home *home = placement_home(log, stream);
	struct segment *segment = NULL;

	if (!home)
		return NULL;
	/* A stream fills a deallocate unit before it starts another, so that the unit dies whole.
	 */
	if (previous && continues_unit(log, previous, home))
		segment =
			free_in_group(&log->homes[previous->home],
				      segment_group(&log->homes[previous->home], previous->index));
	if (!segment)
		segment = free_in_group(home, emptiest_group(home));
	segment_claim(log, segment, stream);
	segment->state = SEGMENT_OPEN;
	log->stats.spilled_segments += !home_in_tier(log, segment->home, stream_tier(stream));
	log->streams[stream].previous = segment;
	waitq_wake_all(&log->attention);
	return segment;
}

void segment_mark_dirty(struct log *log, struct segment *segment)
{
	if (segment->dirty)
		return;
	segment->dirty = true;
	segment->next_dirty = log->dirty;
	log->dirty = segment;
	log->dirty_count++;
}

static void add_live(struct log *log, struct segment *segment, int64_t blocks)
{
	segment->live_blocks += (uint32_t)blocks;
	log->homes[segment->home].live_blocks += (uint64_t)blocks;
	*(stream_has_data(segment->stream) ? &log->data_blocks : &log->node_blocks) +=
		(uint64_t)blocks;
	if (segment->live_blocks || !stream_has_data(segment->stream))
		return;
	segment->stuck = false;
	log->has_dead = true;
}

void segment_account(struct log *log, struct segment *segment, int64_t blocks)
{
	add_live(log, segment, blocks);
	segment_mark_dirty(log, segment);
}

void segment_evacuate(struct log *log, struct segment *segment)
{
	if (!segment_in_use(segment) || segment->stuck)
		return;
	segment->evacuate = true;
	log->has_evacuees = true;
	waitq_wake_all(&log->attention);
}

void segment_release(struct log *log, struct segment *segment)
{
	assert(segment->state == SEGMENT_FULL && !segment->live_blocks);
	segment->state = SEGMENT_RELEASED;
	segment->next_released = log->released;
	log->released = segment;
	log->released_blocks += segment_blocks(log, segment);
	/* Journal segments have no item: the superblock has already moved past them. */
	segment->commit = segment->stream == STREAM_JOURNAL ? 0 : log->open_commit;
	if (segment->stream != STREAM_JOURNAL)
		segment_mark_dirty(log, segment);
}

void log_recycle(struct log *log)
{
	bool freed = false;

	for (struct segment **link = &log->released, *segment; (segment = *link);) {
		if (segment->commit > log->durable_commit || segment->pins) {
			link = &segment->next_released;
			continue;
		}
		*link = segment->next_released;
		log->released_blocks -= segment_blocks(log, segment);
		readahead_forget(log, segment);
		segment->state = SEGMENT_FREE;
		log->homes[segment->home].free_segments++;
		log_note_mapped(log, segment);
		log->recycled_commit = max_u64(log->recycled_commit, segment->commit);
		freed = true;
	}
	if (!freed)
		return;
	waitq_wake_all(&log->space_changed);
	log_deallocate(log);
}

bool log_has_pinned_release(const struct log *log)
{
	for (const struct segment *segment = log->released; segment;
	     segment = segment->next_released) {
		if (segment->commit <= log->durable_commit)
			return true;
	}
	return false;
}

void segment_pin(struct segment *segment)
{
	segment->pins++;
}

void segment_unpin(struct log *log, struct segment *segment)
{
	if (--segment->pins == 0 && segment->state == SEGMENT_RELEASED)
		log_recycle(log);
}

void segment_encode(const struct segment *segment, struct disk_segment *disk)
{
	*disk = (struct disk_segment){
		.stream = segment->stream,
		.flags = segment->keep_hot ? SEGMENT_KEEP_HOT : 0,
		.live_blocks = to_le32(segment->live_blocks),
		.written_blocks = to_le32(segment->written_blocks),
		.clock = to_le64(segment->clock),
		.time_s = to_le64(segment->time_s),
	};
}

int segment_load(struct log *log, const struct item *item)
{
	const struct disk_segment *disk = item->value;
	struct segment *segment = segment_at(log, item->key.offset);

	if (segment->state != SEGMENT_FREE)
		return -EUCLEAN;
	segment_claim(log, segment, disk->stream);
	segment->stored = true;
	segment->keep_hot = disk->flags & SEGMENT_KEEP_HOT;
	segment->written_blocks = from_le32(disk->written_blocks);
	segment->clock = from_le64(disk->clock);
	segment->time_s = from_le64(disk->time_s);
	add_live(log, segment, from_le32(disk->live_blocks));
	/* Carry on where the last mount stopped, so that remounts do not favour the first blocks.
	 */
	log->homes[segment->home].cursor = segment->index + 1;
	return 0;
}
