/* The advisor's results, which advice.c turns into JSON and summary.c into sentences. */
#pragma once

#include "policy/advisor/advice.h"

#define ADVICE_MAX_MOVES 10

struct forecast {
	uint64_t cache_bytes;
	double miss_ratio;
	double mean_wait_us; /* For a device, over all read requests. */
	bool filled, filling;
};

struct advised_move {
	const char *container;
	const struct advice_backend *backend;
	double saved_wait_us;	/* Off the mean wait. */
	uint64_t lacking_bytes; /* Of free space on the backend. */
};

struct advice_report {
	struct advisor_basis basis;
	struct forecast forecasts[MINI_CACHES];
	bool can_move;		       /* There are several backends, and some take moves. */
	const char *limited_container; /* One that has a cache limit, or NULL. */
	size_t move_count;
	struct advised_move moves[ADVICE_MAX_MOVES]; /* The best first. */
};

/* An array of a few plain sentences, or NULL. */
json_t *advice_summary(const struct advice_report *report);
