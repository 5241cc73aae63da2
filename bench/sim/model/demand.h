/*
 * A catalogue of objects and the distribution of their requests: what the models and the generator
 * share.
 */
#pragma once

#include "util/base.h"

enum demand_kind {
	DEMAND_ZIPF,  /* Independent requests, one for each unit of time. */
	DEMAND_ONOFF, /* Each object draws requests only during its own ON periods. */
};

struct demand {
	enum demand_kind kind;
	uint64_t objects;

	double alpha; /* Zipf: object i, from 1, is as popular as i^-alpha. */

	double on_time, off_time; /* The means of the periods, which are exponential. */
	double mean_volume;	  /* Requests in an ON period; it follows a Pareto law... */
	double pareto;		  /* ...with this exponent, which is above 1. */

	double median_bytes; /* 0: all objects are alike, and their size is 1. */
	double spread;	     /* The standard deviation of the logarithm of the size. */
};

/* Sizes take this many values, the quantiles of a log-normal law, in turn as the objects go by. */
#define DEMAND_SIZE_CLASSES 256

static inline unsigned demand_size_classes(const struct demand *demand)
{
	return demand->median_bytes && demand->spread ? DEMAND_SIZE_CLASSES : 1;
}

/* Of an object numbered from 0. Size is unrelated to popularity. */
double demand_size(const struct demand *demand, uint64_t object);
double demand_mean_size(const struct demand *demand);

/* How popular an object is: a multiple of its Zipf probability, or else its volume. */
double demand_weight(const struct demand *demand, uint64_t object);
