/* Small reads give the two waits. What a large read takes beyond its wait gives the rate. */
#include "blkmap/estimate.h"

#include <math.h>

/* Factors between two times. */
#define AGREEMENT 1.1  /* First samples this close need no more to confirm them. */
#define SURPRISE 2.0   /* A sample that is further from the mean suggests a change. */
#define CAUGHT_UP 1.05 /* The mean has followed that change. */

#define MIN_WAIT_NS NS_PER_US	   /* Stats would show less as 0. */
#define JITTER_NS (25 * NS_PER_US) /* From where and when threads happen to run. */
#define SLOW_NS_PER_BYTE 10.0	   /* Gigabit Ethernet. */

static bool agree(double a, double b, double factor)
{
	return a < factor * b && b < factor * a;
}

static void series_add(struct series *series, double sample, uint64_t now_ns)
{
	double sorted[SERIES_SAMPLES] = {0}, sum = 0;

	series->samples[series->count++ % SERIES_SAMPLES] = sample;
	series->sampled_at_ns = now_ns;

	unsigned count = (unsigned)min_u64(series->count, SERIES_SAMPLES), cut = (count + 1) / 4;

	for (unsigned i = 0; i < count; i++) {
		unsigned place = i;

		for (; place && sorted[place - 1] > series->samples[i]; place--)
			sorted[place] = sorted[place - 1];
		sorted[place] = series->samples[i];
	}
	for (unsigned i = cut; i < count - cut; i++)
		sum += sorted[i];
	series->mean = sum / (count - 2 * cut);
	series->spread = sorted[count - cut - 1] - sorted[cut];
	if (count < SERIES_SAMPLES)
		series->settled = count > SERIES_MIN_SAMPLES &&
				  agree(sorted[0], sorted[count - 1], AGREEMENT);
	else if (series->settled)
		series->settled = agree(sample, series->mean, SURPRISE);
	else
		series->settled = agree(sample, series->mean, CAUGHT_UP);
}

static void update_cost(struct estimate *estimate)
{
	const struct series *far = &estimate->far, *near = &estimate->near;
	struct read_cost *cost = &estimate->cost;

	cost->wait_ns = cost->near_wait_ns = estimate->guessed_wait_ns;
	if (!estimate->wait_pinned) {
		if (series_is_known(far))
			cost->wait_ns = far->mean;
		else if (series_is_known(near))
			cost->wait_ns = fmax(cost->wait_ns, near->mean);
		cost->near_wait_ns =
			series_is_known(near) ? fmin(near->mean, cost->wait_ns) : cost->wait_ns;
	}
	cost->ns_per_byte = series_is_known(&estimate->rate) && !estimate->rate_pinned
				    ? estimate->rate.mean
				    : estimate->guessed_ns_per_byte;
}

void estimate_init(struct estimate *estimate)
{
	update_cost(estimate);
}

struct series *estimate_series(struct estimate *estimate, const struct read_sample *read)
{
	if (read->bytes > SMALL_READ_BYTES)
		return &estimate->rate;
	return read->near ? &estimate->near : &estimate->far;
}

/* Each part gets a little of the time at least, in case the estimate of the other is too high. */
void estimate_add(struct estimate *estimate, const struct read_sample *read, uint64_t now_ns)
{
	const struct series *wait = read->near ? &estimate->near : &estimate->far;
	double took_ns = (double)max_u64(read->took_ns, 1), bytes = (double)read->bytes;
	double sample;

	if (read->bytes <= SMALL_READ_BYTES) {
		sample = fmax(took_ns - estimate->cost.ns_per_byte * bytes, took_ns / 4);
		sample = fmax(sample, MIN_WAIT_NS);
		if (!read->near)
			estimate->far_bytes += (bytes - estimate->far_bytes) / 4;
	} else if (series_is_known(wait)) {
		sample = fmax(took_ns - wait->mean, took_ns / 16) / bytes;
	} else if (estimate->wait_pinned) { /* No probe will tell the real wait. */
		bool waited = !read->near && took_ns > estimate->cost.wait_ns;

		sample = (took_ns - (waited ? estimate->cost.wait_ns : 0)) / bytes;
	} else {
		return;
	}
	series_add(estimate_series(estimate, read), sample, now_ns);
	update_cost(estimate);
}

bool estimate_guesses_rate(const struct estimate *estimate)
{
	return !estimate->rate_pinned && !series_is_known(&estimate->rate);
}

/* If the rate is lower than its guess, the rest of the transfer has been taken for a wait. */
double estimate_wait_error_ns(const struct estimate *estimate)
{
	if (estimate->wait_pinned)
		return 0;
	return JITTER_NS + estimate->far.spread +
	       (estimate_guesses_rate(estimate) ? estimate->far_bytes * SLOW_NS_PER_BYTE : 0);
}
