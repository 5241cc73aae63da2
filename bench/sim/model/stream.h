/*
 * The requests for one object that reach a cache inside a tree: the misses of its children, merged.
 * As in Garetto, Leonardi and Traverso (section V) they are taken to be a renewal process, whose
 * gaps are short within an ON period and long between two. Poisson demand has only short ones.
 */
#pragma once

#include "bench/sim/model/gaps.h"

#define CURVE_POINTS 256

/* The probability that a gap outlasts each of the stream's times. */
struct curve {
	double at[CURVE_POINTS];
};

struct stream_model {
	const struct group *group;
	double times[CURVE_POINTS]; /* 0, and then a geometric series. */
	double rate;		    /* In the long run. */
	double mean_wait;	 /* From a request to the next, or to the end of the ON period. */
	struct curve short_gaps; /* If the ON period never ended. */
	struct curve all_gaps;
};

/* How a cache treats the object. */
struct treatment {
	struct stay stay;
	double admission; /* The probability that a miss is stored. */
	double stored;	  /* That the object is in the cache just after a request. */
	double miss_ratio;
};

/* The stream into a leaf whose eviction time is `leaf_time`, in a tree with that many `leaves`. */
void stream_start(struct stream_model *stream, const struct group *group, double leaf_time,
		  double leaves);

/* Turn the stream into a cache into the stream into its parent, which has `fanout` children. */
void stream_ascend(struct stream_model *stream, const struct treatment *treatment, unsigned fanout);

/* For a stream that has ascended at least once. */
struct retention stream_retention(const struct stream_model *stream, struct stay stay);
