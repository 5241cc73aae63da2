/* The advice as sentences. A difference within the advisor's own error is not called a gain. */
#include <inttypes.h>
#include <math.h>
#include <stdarg.h>
#include <string.h>

#include "policy/advisor/report.h"
#include "util/text.h"
#include "util/units.h"

#define NOTABLE_PERCENT 5
#define NEGLIGIBLE_MISS_RATIO 0.001
#define WARMING_MISS_RATIO 0.02
#define SENTENCE_BYTES 1024

PRINTF_LIKE(2, 3) static void say(json_t *sentences, const char *format, ...)
{
	char text[SENTENCE_BYTES], escaped[4 * SENTENCE_BYTES];
	va_list arguments;

	va_start(arguments, format);
	vsnprintf(text, sizeof(text), format, arguments);
	va_end(arguments);
	json_array_append_new(sentences, json_string(text_escape(escaped, sizeof(escaped), text)));
}

static struct short_text size_of(const struct forecast *forecast)
{
	return format_size(forecast->cache_bytes);
}

static struct short_text wait_of(const struct forecast *forecast)
{
	return format_duration((uint64_t)(forecast->mean_wait_us * NS_PER_US));
}

/* How much less one waits than with `base`. Negative if it is more. */
static double saving_percent(const struct forecast *forecast, const struct forecast *base)
{
	if (fabs(forecast->miss_ratio - base->miss_ratio) < NEGLIGIBLE_MISS_RATIO &&
	    base->miss_ratio < NEGLIGIBLE_MISS_RATIO)
		return 0;
	return 100 * (1 - forecast->mean_wait_us / fmax(base->mean_wait_us, 1e-9));
}

/* Its misses are all first reads, which say nothing about what it would give in the long run. */
static bool is_warming(const struct forecast *forecast)
{
	return forecast->filling && forecast->miss_ratio >= WARMING_MISS_RATIO;
}

static void on_growing(json_t *sentences, const struct forecast *forecasts)
{
	const struct forecast *same = &forecasts[MINI_CACHE_SAME],
			      *twice = &forecasts[MINI_CACHE_DOUBLE],
			      *most = &forecasts[MINI_CACHE_QUADRUPLE];

	if (saving_percent(twice, same) >= NOTABLE_PERCENT)
		say(sentences,
		    "Doubling the cache to %s would cut that wait by %.0f%%, and %s by %.0f%%.",
		    size_of(twice).text, saving_percent(twice, same), size_of(most).text,
		    saving_percent(most, same));
	else if (saving_percent(most, same) >= NOTABLE_PERCENT)
		say(sentences,
		    "Doubling the cache would hardly help, but %s would cut that wait by %.0f%%.",
		    size_of(most).text, saving_percent(most, same));
	else if (!same->filled)
		say(sentences,
		    "The load has not filled the cache, so more RAM would not have helped.");
	else if (!is_warming(most))
		say(sentences,
		    "More RAM would hardly help: even %s would give about the same wait.",
		    size_of(most).text);
	if (is_warming(most))
		say(sentences,
		    "A cache of %s would still be filling, so it may gain more under a longer load.",
		    size_of(is_warming(twice) ? twice : most).text);
}

static void on_shrinking(json_t *sentences, const struct forecast *forecasts)
{
	const struct forecast *same = &forecasts[MINI_CACHE_SAME],
			      *half = &forecasts[MINI_CACHE_HALF],
			      *quarter = &forecasts[MINI_CACHE_QUARTER];

	if (half->cache_bytes == same->cache_bytes)
		return;
	if (saving_percent(half, same) <= -NOTABLE_PERCENT)
		say(sentences, "Halving it to %s would raise the wait to %s.", size_of(half).text,
		    wait_of(half).text);
	else
		say(sentences, "A cache of %s would do about as well.",
		    size_of(saving_percent(quarter, same) > -NOTABLE_PERCENT ? quarter : half)
			    .text);
}

static void on_lru(json_t *sentences, const struct advice_report *report)
{
	const struct forecast *same = &report->forecasts[MINI_CACHE_SAME];
	const struct forecast *lru = &report->forecasts[MINI_CACHE_LRU];
	const char *policy = report->basis.config.policy->name;

	if (!strcmp(policy, "lru"))
		return;
	if (saving_percent(same, lru) >= NOTABLE_PERCENT)
		say(sentences, "With LRU the wait would be %s, so %s saves %.0f%% of it.",
		    wait_of(lru).text, policy, saving_percent(same, lru));
	else if (saving_percent(lru, same) >= NOTABLE_PERCENT)
		say(sentences, "LRU would do better than %s on this load, with a wait of %s.",
		    policy, wait_of(lru).text);
	else
		say(sentences, "LRU would do about as well as %s on this load.", policy);
}

/* No backend is so fast that rounding up to 100 would be true. */
static double move_percent(const struct advised_move *move, double wait_us)
{
	return fmin(100 * move->saved_wait_us / wait_us, 99);
}

static void on_moves(json_t *sentences, const struct advice_report *report)
{
	const struct advised_move *move = report->moves, *end = move + report->move_count;
	double wait_us = report->forecasts[MINI_CACHE_SAME].mean_wait_us;

	if (move == end) {
		if (report->can_move)
			say(sentences, "No container would gain from a move to another backend.");
		return;
	}
	say(sentences, "Moving \"%s\" to \"%s\" would gain most: it would cut the wait by %.0f%%.",
	    move->container, move->backend->name, move_percent(move, wait_us));
	if (!move->lacking_bytes)
		return;
	say(sentences, "For that, \"%s\" needs %s more free space.", move->backend->name,
	    format_size(move->lacking_bytes).text);
	while (move < end && move->lacking_bytes)
		move++;
	if (move < end)
		say(sentences,
		    "There is room to move \"%s\" to \"%s\", which would cut it by %.0f%%.",
		    move->container, move->backend->name, move_percent(move, wait_us));
}

static void on_too_few(json_t *sentences, const struct advisor_basis *basis)
{
	uint64_t bytes = (ADVISOR_ENOUGH_READS - basis->sampled_reads) * basis->blocks_per_sample *
			 basis->config.block_bytes;

	say(sentences, "Too few samples to advise: %" PRIu64 " reads of the %d needed.",
	    basis->sampled_reads, ADVISOR_ENOUGH_READS);
	if (basis->config.live)
		say(sentences, "Ask again once clients have read another %s.",
		    format_size(bytes).text);
	else
		say(sentences, "The trace would have to read another %s.", format_size(bytes).text);
}

json_t *advice_summary(const struct advice_report *report)
{
	const struct forecast *same = &report->forecasts[MINI_CACHE_SAME];
	json_t *sentences = json_array();

	if (report->basis.sampled_reads < ADVISOR_ENOUGH_READS) {
		on_too_few(sentences, &report->basis);
		return sentences;
	}
	say(sentences,
	    "With %s of cache, %.1f%% of the blocks read miss, and the mean read waits %s.",
	    size_of(same).text, 100 * same->miss_ratio, wait_of(same).text);
	if (is_warming(same)) {
		say(sentences,
		    "The cache is still filling and those are first reads, so it is too early to judge its size.");
	} else {
		on_growing(sentences, report->forecasts);
		on_shrinking(sentences, report->forecasts);
		on_lru(sentences, report);
	}
	if (same->miss_ratio >= NEGLIGIBLE_MISS_RATIO)
		on_moves(sentences, report);
	if (report->limited_container)
		say(sentences, "These figures are without cache limits, such as that of \"%s\".",
		    report->limited_container);
	return sentences;
}
