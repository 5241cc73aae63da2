/* A device's smoothed read service time: steady under outliers, yet following a lasting change. */
#pragma once

#include "util/base.h"

#define LATENCY_RECENT 5

struct latency {
	double estimate_ns;
	bool pinned;
	uint64_t samples;
	uint64_t recent_ns[LATENCY_RECENT];
	uint64_t sampled_at_ns;
	uint64_t small_read_at_ns;
};

static inline uint64_t latency_ns(const struct latency *latency)
{
	return (uint64_t)latency->estimate_ns;
}

/* The guess holds until the first sample, or for good if `pinned`. */
void latency_init(struct latency *latency, uint64_t guess_ns, bool pinned);
void latency_sample(struct latency *latency, uint64_t now_ns, uint64_t took_ns, uint64_t bytes);
