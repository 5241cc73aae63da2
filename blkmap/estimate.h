/*
 * What a read costs a device, learnt from reads that had the device to themselves. It is steady
 * under outliers, yet follows a lasting change.
 */
#pragma once

#include "policy/read_cost.h"

#define SERIES_SAMPLES 16
#define SERIES_MIN_SAMPLES 3
#define SMALL_READ_BYTES                                                                           \
	(128 * KIB) /* Up to here a read measures a wait, and beyond it the rate. */

/* The latest samples of one quantity. */
struct series {
	double samples[SERIES_SAMPLES];
	uint64_t count, sampled_at_ns;
	double mean, spread; /* Of the middle half. */
	bool settled;	     /* There are enough samples, and no sign of a change. */
};

static inline bool series_is_known(const struct series *series)
{
	return series->count >= SERIES_MIN_SAMPLES;
}

struct estimate {
	struct read_cost cost;
	double guessed_wait_ns, guessed_ns_per_byte; /* They hold until there are samples. */
	bool wait_pinned, rate_pinned;		     /* The guess holds for good. */
	struct series far, near, rate;
	double far_bytes; /* The size of the reads in `far`, lately. */
};

struct read_sample {
	uint64_t bytes, took_ns;
	bool near;
};

/* Set the guesses and the pins first, in a zeroed struct. */
void estimate_init(struct estimate *estimate);

/* The series that such a read belongs to. */
struct series *estimate_series(struct estimate *estimate, const struct read_sample *read);
void estimate_add(struct estimate *estimate, const struct read_sample *read, uint64_t now_ns);

bool estimate_guesses_rate(const struct estimate *estimate);

/* By how much the wait may differ from that of an identical device. 0 if it is pinned. */
double estimate_wait_error_ns(const struct estimate *estimate);
