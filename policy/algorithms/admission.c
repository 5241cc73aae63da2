/*
 * AdaptSize's choice of scale. An LRU cache that admits with probability q and evicts after a
 * time T holds an object of request rate r with probability x / (1 + x), where
 * x = q (exp(r T) - 1). T follows from the capacity, and the hits from T.
 */
#include "policy/algorithms/admission.h"

#include <string.h>

#define LEAST_SCALE_BYTES 256
#define BISECTIONS 20
/* The logarithm of T, in tuning periods, lies within this distance of 0. */
#define LOG_TIME_RANGE 20.0

struct forecast {
	double bytes, hits;
};

static unsigned bin_of(double value, unsigned bins)
{
	return value < 2 ? 0 : (unsigned)min_u64((uint64_t)ilogb(value), bins - 1);
}

void adaptsize_count(struct adaptsize_histogram *histogram, uint64_t size_bytes, double requests)
{
	unsigned row = bin_of((double)size_bytes, ADAPTSIZE_SIZE_BINS);
	unsigned column = bin_of(2 * requests, ADAPTSIZE_REQUEST_BINS);
	struct adaptsize_bin *bin = &histogram->bins[row * ADAPTSIZE_REQUEST_BINS + column];

	bin->objects++;
	bin->bytes += (double)size_bytes;
	bin->requests += requests;
}

static struct forecast forecast_at(const struct adaptsize_histogram *histogram, size_t used_bins,
				   double scale_bytes, double time)
{
	struct forecast sum = {0};

	for (const struct adaptsize_bin *bin = histogram->bins; bin < histogram->bins + used_bins;
	     bin++) {
		double expected = bin->requests / bin->objects * time;
		/* 1 / x, in a form that gives 0 or infinity at the extremes and never NaN. */
		double odds =
			exp(bin->bytes / bin->objects / scale_bytes - expected) / -expm1(-expected);

		sum.bytes += bin->bytes / (1 + odds);
		sum.hits += bin->requests / (1 + odds);
	}
	return sum;
}

static double hits_with(const struct adaptsize_histogram *histogram, size_t used_bins,
			double scale_bytes, double capacity_bytes)
{
	double low = -LOG_TIME_RANGE;
	double high = LOG_TIME_RANGE;

	for (int i = 0; i < BISECTIONS; i++) {
		double middle = (low + high) / 2;

		if (forecast_at(histogram, used_bins, scale_bytes, exp(middle)).bytes >
		    capacity_bytes)
			high = middle;
		else
			low = middle;
	}
	/* The histogram says nothing about times far beyond its own period, so cap the time. */
	return forecast_at(histogram, used_bins, scale_bytes, fmin(exp(low), 2)).hits;
}

double adaptsize_tune(struct adaptsize_histogram *histogram, double capacity_bytes)
{
	size_t used_bins = 0;

	for (size_t i = 0; i < ARRAY_SIZE(histogram->bins); i++)
		if (histogram->bins[i].objects > 0)
			histogram->bins[used_bins++] = histogram->bins[i];

	double best_scale = INFINITY;
	double best_hits = hits_with(histogram, used_bins, best_scale, capacity_bytes);

	for (uint64_t scale = LEAST_SCALE_BYTES; (double)scale <= capacity_bytes; scale *= 2) {
		double hits = hits_with(histogram, used_bins, (double)scale, capacity_bytes);

		if (hits > best_hits) {
			best_hits = hits;
			best_scale = (double)scale;
		}
	}
	memset(histogram, 0, sizeof(*histogram));
	return best_scale;
}
