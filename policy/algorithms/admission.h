/*
 * The formulas of the size-aware and chunked policies. The block policies here, the simulator's
 * object caches and the analytic models all take them from this one place.
 */
#pragma once

#include <math.h>

#include "util/base.h"

/*
 * Seconds that a 10,000 rpm disk spends on one read: a seek and a rotation for each 2 MB, the
 * transfer, and the controller. Neglia et al., "Access-time aware cache algorithms", equation 1.
 */
static inline double disk_service_s(double size_bytes)
{
	return (3.7e-3 + 3.0e-3) * ceil(size_bytes / 2e6) + size_bytes / 157e6 + 0.5e-3;
}

#define QI_LRU_LEAST_PROBABILITY 0.1

/*
 * qi-LRU admits with probability exp(-beta s / T(s)) (the same paper, equation 7). `speed` is
 * s / T(s), in any unit, and beta is such that the greatest speed gets `least_probability`.
 */
static inline double qi_lru_probability(double speed, double greatest_speed,
					double least_probability)
{
	return pow(least_probability, fmin(speed / greatest_speed, 1));
}

/* SIZE (the same paper, section 4.1) admits a small object at once, others when asked often. */
#define SIZE_SMALL_BYTES (256 * KIB)
#define SIZE_LARGE_REQUESTS 5

/* segLRU's segments double in length: chunk 0, chunk 1, chunks 2 and 3, chunks 4 to 7... */
static inline unsigned seglru_segment(uint64_t chunk)
{
	return chunk ? 64 - (unsigned)__builtin_clzll(chunk) : 0;
}

/* The chunks in segments 0 to `segment`. */
static inline uint64_t seglru_chunks_through(unsigned segment)
{
	return (uint64_t)1 << segment;
}

/* The value of a later segment (1 or more), which falls with its number and with its age. */
static inline double seglru_value(unsigned segment, uint64_t age)
{
	return 1 / ((double)segment * (double)(age + 1));
}

/* AdaptSize admits with probability exp(-s / c), where c is the scale. */
static inline double adaptsize_probability(double size_bytes, double scale_bytes)
{
	return exp(-size_bytes / scale_bytes);
}

#define ADAPTSIZE_SIZE_BINS 32
#define ADAPTSIZE_REQUEST_BINS 12

/* The objects seen lately, binned by size and popularity. A zeroed struct is empty. */
struct adaptsize_histogram {
	struct adaptsize_bin {
		double objects, bytes, requests;
	} bins[ADAPTSIZE_SIZE_BINS * ADAPTSIZE_REQUEST_BINS];
};

/* Count one object, which drew `requests` (above 0, and possibly a smoothed number). */
void adaptsize_count(struct adaptsize_histogram *histogram, uint64_t size_bytes, double requests);

/*
 * The scale for which Che's approximation predicts the most hits: INFINITY if admitting all is
 * best. Takes about 20 microseconds for each bin in use, and empties the histogram.
 */
double adaptsize_tune(struct adaptsize_histogram *histogram, double capacity_bytes);
