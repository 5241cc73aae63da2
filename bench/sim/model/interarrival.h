/*
 * The distribution of the time between an object's requests, and the hit probability that follows
 * under Che's approximation. That treats a cache as keeping an object for a time to live (TTL)
 * after its last request: a fixed one or, if it evicts at random, an exponential one.
 */
#pragma once

#include "bench/sim/model/catalogue.h"

struct ttl {
	double time; /* Above 0, and finite. */
	bool random;
};

/* What becomes of an object that is in the cache just after a request. */
struct retention {
	double kept;	   /* The next request finds it. */
	double lost;	   /* 1 - kept, without the rounding. */
	double time_share; /* The mean share of the time until then that it is cached. */
};

/* A hyperexponential distribution with two phases: exact for ON-OFF and for Poisson requests. */
struct interarrival {
	struct {
		double weight, rate;
	} phases[2];
};

struct interarrival interarrival_of(const struct group *group);
struct retention interarrival_retention(const struct interarrival *interarrival, struct ttl ttl);
