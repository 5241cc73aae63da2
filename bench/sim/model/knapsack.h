/* The least disk time that any cache can leave (Neglia et al., problem 4). */
#pragma once

#include "bench/sim/model/catalogue.h"

/*
 * Fill a cache with the objects that spare the disk the most time for each byte. Returns the share
 * of each group that goes in, which the caller frees, or NULL if memory is short.
 */
double *knapsack_fill(const struct catalogue *catalogue, double capacity_bytes);
