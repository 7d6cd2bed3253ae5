#include "store/tiers.h"

#include "log/placement.h"
#include "store/cleaner.h"
#include "store/commit.h"

#define TIER_LIVE_PERCENT 70
#define CROWDED_PERCENT 50

static bool tier_is_short(const struct log *log, enum tier tier)
{
	return placement_tier_level(log, tier, true) < TIER_AMPLE;
}

static uint64_t cooled_before_s(const struct store *store)
{
	return sub_or_zero(log_time_s(&store->log) + 1, store->options.cool_after_s);
}

struct segment *tiers_oldest(const struct store *store, bool only_cooled)
{
	const struct victim_query query = { .tier = TIER_HOT,
					    .max_live_percent = 100,
					    .migrating = true,
					    .written_before_s = only_cooled ? cooled_before_s(store)
									    : UINT64_MAX };

	if (!store->log.tiered || store->log.options.one_stream ||
	    tier_is_short(&store->log, TIER_COLD))
		return NULL;
	return placement_victim(&store->log, &store->state, &query);
}

static bool hot_tier_is_crowded(const struct log *log)
{
	uint64_t live = 0;
	uint64_t total = 0;

	for (uint32_t i = 0; i < log->super.home_count; i++) {
		if (!home_in_tier(log, i, TIER_HOT))
			continue;
		live += log->homes[i].live_blocks;
		total += (uint64_t)log->homes[i].segment_count * log->homes[i].segment_blocks;
	}
	return live * 100 > total * CROWDED_PERCENT;
}

static int make_room_on(struct store *store, enum tier tier)
{
	const struct victim_query query = { .tier = tier, .max_live_percent = TIER_LIVE_PERCENT };
	struct segment *oldest = NULL;
	struct segment *victim;

	if (!tier_is_short(&store->log, tier))
		return DID_NOTHING;
	victim = placement_victim(&store->log, &store->state, &query);
	/* Cleaning around old data would leave the hot data no time to die before it is copied. */
	if (tier == TIER_HOT && (!victim || hot_tier_is_crowded(&store->log)))
		oldest = tiers_oldest(store, false);
	return cleaner_step(store, oldest ?: victim, oldest != NULL);
}

int tiers_balance(struct store *store)
{
	struct log *log = &store->log;
	int result;

	if (!log->tiered)
		return DID_NOTHING;
	if (placement_tier_level(log, TIER_HOT, false) <= TIER_LOW &&
	    placement_tier_level(log, TIER_HOT, true) > TIER_LOW) {
		store_collect_released(store);
		return DID_SOMETHING;
	}
	result = make_room_on(store, TIER_COLD) ?: make_room_on(store, TIER_HOT);
	store->hot_tier_stuck = result <= 0 && tier_is_short(log, TIER_HOT);
	if (store->hot_tier_stuck)
		waitq_wake_all(&log->space_changed);
	return result;
}

bool tiers_has_cooled(const struct store *store, const struct segment *segment)
{
	const struct log *log = &store->log;

	return log->tiered && home_in_tier(log, segment->home, TIER_HOT) && !segment->keep_hot &&
	       segment->time_s < cooled_before_s(store) && !tier_is_short(log, TIER_COLD);
}
