/* A read with a miss waits for one latency of its device, as that is now. */
#include "policy/advisor/report.h"

#include "util/text.h"

/* Measured latencies wander, so a move has to take this share off the container's own wait. */
#define LEAST_GAIN 0.2

static struct forecast forecast_of(const struct advisor *advisor, enum mini_cache_id which,
				   const struct advice_layout *layout, uint32_t block_bytes)
{
	struct forecast forecast = {
		.cache_bytes = advisor_size_blocks(advisor, which) * block_bytes,
		.miss_ratio = advisor_miss_ratio(advisor, which),
		.filled = advisor_is_full(advisor, which),
		.filling = advisor_is_filling(advisor, which),
	};

	for (size_t i = 0; i < layout->part_count; i++)
		forecast.mean_wait_us +=
			advisor_waiting_share(advisor, which, layout->parts[i].class) *
			layout->parts[i].backend->latency_us;
	return forecast;
}

static void rank_move(struct advice_report *report, struct advised_move move)
{
	size_t place = report->move_count;

	if (report->move_count < ADVICE_MAX_MOVES)
		report->move_count++;
	for (; place && report->moves[place - 1].saved_wait_us < move.saved_wait_us; place--)
		if (place < ADVICE_MAX_MOVES)
			report->moves[place] = report->moves[place - 1];
	if (place < ADVICE_MAX_MOVES)
		report->moves[place] = move;
}

static uint64_t lacking_bytes(const struct advice_part *parts, const struct advice_part *end,
			      const struct advice_backend *target)
{
	uint64_t needed = 0;

	for (const struct advice_part *part = parts; part < end; part++)
		needed += part->backend == target ? 0 : part->bytes;
	return needed - min_u64(needed, target->free_bytes);
}

/* One container's best move and, if there is no room for that, its best one for which there is. */
static void find_moves(struct advice_report *report, const struct advisor *advisor,
		       const struct advice_layout *layout, const struct advice_part *parts,
		       const struct advice_part *end)
{
	struct advised_move best = {0}, best_with_room = {0};
	double waiting_share = 0, wait_us = 0;

	for (const struct advice_part *part = parts; part < end; part++) {
		double share = advisor_waiting_share(advisor, MINI_CACHE_SAME, part->class);

		waiting_share += share;
		wait_us += share * part->backend->latency_us;
	}
	for (size_t i = 0; i < layout->backend_count; i++) {
		const struct advice_backend *target = &layout->backends[i];
		struct advised_move move = {parts->container, target,
					    .saved_wait_us =
						    wait_us - waiting_share * target->latency_us};

		if (!target->takes_moves || move.saved_wait_us <= LEAST_GAIN * wait_us)
			continue;
		move.lacking_bytes = lacking_bytes(parts, end, target);
		if (move.saved_wait_us > best.saved_wait_us)
			best = move;
		if (!move.lacking_bytes && move.saved_wait_us > best_with_room.saved_wait_us)
			best_with_room = move;
	}
	if (best.backend && best.saved_wait_us > best_with_room.saved_wait_us)
		rank_move(report, best);
	if (best_with_room.backend)
		rank_move(report, best_with_room);
}

static bool can_move(const struct advice_layout *layout)
{
	for (size_t i = 0; i < layout->backend_count; i++)
		if (layout->backends[i].takes_moves)
			return layout->backend_count > 1;
	return false;
}

static json_t *name_json(const char *name)
{
	char escaped[1024];

	return json_string(name) ?: json_string(text_escape(escaped, sizeof(escaped), name));
}

static json_t *forecast_json(const struct forecast *forecast)
{
	return json_pack("{sI sf sf sb}", "cache_bytes", (json_int_t)forecast->cache_bytes,
			 "miss_ratio", forecast->miss_ratio, "mean_wait_us", forecast->mean_wait_us,
			 "filled", forecast->filled);
}

static json_t *move_json(const struct advised_move *move)
{
	return json_pack("{so so sf sI}", "container", name_json(move->container), "backend",
			 name_json(move->backend->name), "saved_wait_us", move->saved_wait_us,
			 "lacking_bytes", (json_int_t)move->lacking_bytes);
}

static json_t *report_json(const struct advice_report *report)
{
	const struct advisor_basis *basis = &report->basis;
	json_t *curve = json_array(), *moves = json_array();

	for (size_t i = MINI_CACHE_QUARTER; basis->sampled_reads && i <= MINI_CACHE_QUADRUPLE; i++)
		json_array_append_new(curve, forecast_json(&report->forecasts[i]));
	for (size_t i = 0; i < report->move_count; i++)
		json_array_append_new(moves, move_json(&report->moves[i]));
	return json_pack("{ss sb sI sI so so so so}", "policy", basis->config.policy->name,
			 "enough_samples", basis->sampled_reads >= ADVISOR_ENOUGH_READS,
			 "sampled_reads", (json_int_t)basis->sampled_reads, "blocks_per_sample",
			 (json_int_t)basis->blocks_per_sample, "curve", curve, "lru",
			 basis->sampled_reads ? forecast_json(&report->forecasts[MINI_CACHE_LRU])
					      : json_null(),
			 "moves", moves, "advice", advice_summary(report));
}

json_t *advice_build(struct advisor *advisor, const struct advice_layout *layout)
{
	struct advice_report report = {.basis = advisor_settle(advisor),
				       .can_move = can_move(layout)};

	for (enum mini_cache_id which = 0; which < MINI_CACHES; which++)
		report.forecasts[which] =
			forecast_of(advisor, which, layout, report.basis.config.block_bytes);
	for (size_t first = 0, end = 0; first < layout->part_count; first = end) {
		while (end < layout->part_count &&
		       layout->parts[end].container == layout->parts[first].container)
			end++;
		if (layout->parts[first].limited)
			report.limited_container = layout->parts[first].container;
		if (report.basis.sampled_reads >= ADVISOR_ENOUGH_READS)
			find_moves(&report, advisor, layout, layout->parts + first,
				   layout->parts + end);
	}
	return report_json(&report);
}
