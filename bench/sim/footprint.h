/* Estimates how many different blocks some requests touch, to about 2%, in constant memory. */
#pragma once

#include "bench/sim/trace/source.h"

/* Reads the source to its end. Returns 0 or a negative errno. */
int footprint_measure(struct source *source, uint32_t block_bytes, uint64_t *blocks,
		      struct error *error);
