/*
 * The median of the last few samples removes outliers, and a moving average smooths what is left.
 * The average weighs a sample by the time since the last one, so that a busy device and a quiet one
 * both follow a change in about the same time.
 */
#include "blkmap/latency.h"

#include <math.h>

#define TIME_CONSTANT_NS 5e8
#define MIN_WEIGHT (1.0 / 1024)
#define MAX_WEIGHT (1.0 / 8)
#define MAX_GROWTH 4.0 /* A sample counts as at most this many times the estimate. */
#define SMALL_READ_BYTES (128 * KIB)

void latency_init(struct latency *latency, uint64_t guess_ns, bool pinned)
{
	*latency = (struct latency){.estimate_ns = (double)max_u64(guess_ns, 1), .pinned = pinned};
}

static uint64_t recent_median_ns(const struct latency *latency)
{
	unsigned count = (unsigned)min_u64(latency->samples, LATENCY_RECENT);
	uint64_t sorted[LATENCY_RECENT] = {0};

	for (unsigned i = 0; i < count; i++) {
		unsigned place = i;

		for (; place && sorted[place - 1] > latency->recent_ns[i]; place--)
			sorted[place] = sorted[place - 1];
		sorted[place] = latency->recent_ns[i];
	}
	return sorted[(count - 1) / 2];
}

void latency_sample(struct latency *latency, uint64_t now_ns, uint64_t took_ns, uint64_t bytes)
{
	if (latency->pinned)
		return;
	/* A long read mostly measures bandwidth, so it counts only while there is nothing else. */
	if (bytes <= SMALL_READ_BYTES)
		latency->small_read_at_ns = now_ns;
	else if (latency->small_read_at_ns && now_ns - latency->small_read_at_ns < 5 * NS_PER_S)
		return;

	latency->recent_ns[latency->samples++ % LATENCY_RECENT] = max_u64(took_ns, 1);

	double median_ns = (double)recent_median_ns(latency);
	double weight = (double)(now_ns - latency->sampled_at_ns) / TIME_CONSTANT_NS;

	latency->sampled_at_ns = now_ns;
	if (latency->samples <= LATENCY_RECENT) {
		latency->estimate_ns = median_ns;
		return;
	}
	weight = fmax(fmin(weight, MAX_WEIGHT), fmax(MIN_WEIGHT, 1 / (double)latency->samples));
	median_ns = fmin(median_ns, MAX_GROWTH * latency->estimate_ns);
	latency->estimate_ns += weight * (median_ns - latency->estimate_ns);
}
