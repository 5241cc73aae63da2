/* Draws the requests of a demand. The same seed always gives the same ones. */
#pragma once

#include "bench/sim/model/demand.h"

struct traffic;

/*
 * Zipf demand takes constant memory, and ON-OFF demand 24 bytes for each object, of which there
 * are below 2^32. The traffic is in its steady state from the start. NULL if memory is short.
 */
struct traffic *traffic_open(const struct demand *demand, uint64_t seed);
void traffic_close(struct traffic *traffic);

/* The object that is requested next. Object 0 is the most popular. */
uint64_t traffic_next(struct traffic *traffic);
