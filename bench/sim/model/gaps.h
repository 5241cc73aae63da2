/*
 * The time between an object's requests, and what Che's approximation makes of it: a cache keeps
 * an object for a fixed time after its last request or, if it evicts at random, for an exponential
 * time.
 */
#pragma once

#include "bench/sim/model/catalogue.h"

struct stay {
	double time; /* Above 0, and finite. */
	bool random;
};

/* What becomes of an object that is in the cache just after a request. */
struct retention {
	double kept;	   /* The next request finds it. */
	double lost;	   /* 1 - kept, without the rounding. */
	double time_share; /* The part of the gap that it spends in the cache, on average. */
};

/* A gap is exponential with one of two rates. That is exact for ON-OFF and for Poisson requests. */
struct gaps {
	struct {
		double weight, rate;
	} phases[2];
};

struct gaps gaps_of(const struct group *group);
struct retention gaps_retention(const struct gaps *gaps, struct stay stay);
