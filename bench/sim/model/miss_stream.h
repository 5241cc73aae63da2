/*
 * The requests for one object that reach a cache inside a tree: the misses of its children, merged.
 * As in Garetto, Leonardi and Traverso (section V) they are taken to be a renewal process, whose
 * inter-arrival times are short within an ON period and long between two. Poisson demand has only
 * short ones.
 */
#pragma once

#include "bench/sim/model/interarrival.h"

#define CURVE_POINTS 256

/* The probability that an inter-arrival time exceeds each of the stream's `times`. */
struct survival_curve {
	double at[CURVE_POINTS];
};

struct miss_stream {
	const struct group *group;
	double times[CURVE_POINTS]; /* 0, and then a geometric series. */
	double rate;		    /* In the long run. */
	double mean_wait; /* From a request to the next, or to the end of the ON period. */
	struct survival_curve within_period; /* If the ON period never ended. */
	struct survival_curve overall;
};

/* How a cache treats the object. */
struct cache_response {
	struct ttl ttl;
	double admission; /* The probability that a miss is stored. */
	double stored;	  /* That the object is in the cache just after a request. */
	double miss_ratio;
};

/* The stream into a leaf whose eviction time is `leaf_time`, in a tree with that many `leaves`. */
void miss_stream_start(struct miss_stream *stream, const struct group *group, double leaf_time,
		       double leaves);

/* Turn the stream into a cache into the stream into its parent, which has `fanout` children. */
void miss_stream_ascend(struct miss_stream *stream, const struct cache_response *response,
			unsigned fanout);

/* For a stream that has ascended at least once. */
struct retention miss_stream_retention(const struct miss_stream *stream, struct ttl ttl);
