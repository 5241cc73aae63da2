/* Numbers the disks or files that a trace names. */
#pragma once

#include "util/error.h"

#define TRACE_MAX_NAMES 65536

/* Starts zeroed. */
struct names {
	void *tree; /* Of tsearch(3). */
	bool taken[TRACE_MAX_NAMES];
};

/* The number of `name`. A new one takes the first that is free from `preferred` to below `limit`.
 */
int names_number(struct names *names, const char *name, uint64_t preferred, uint64_t limit,
		 uint64_t *number, struct error *error);

void names_destroy(struct names *names);
