/* A whole trace kept in memory, with each access's next use, as an offline policy needs it. */
#pragma once

#include "bench/sim/trace/source.h"
#include "policy/column.h"
#include "policy/directory.h"

#define FUTURE_MAX_ACCESSES ((uint32_t)1 << 28)
#define FUTURE_NEVER UINT32_MAX

struct future {
	struct column requests;	 /* Of struct trace_request. */
	struct column next_uses; /* For each access, the number of the next to its block. */
	uint32_t request_count, access_count;

	struct directory blocks;
	struct column latest_uses; /* For each of those. */
};

/* Returns 0 or -ENOMEM. Either way the caller destroys it; `future` starts zeroed. */
int future_init(struct future *future);
void future_destroy(struct future *future);

/* Returns 0, or -EINVAL past FUTURE_MAX_ACCESSES. */
int future_add(struct future *future, const struct trace_request *request, uint32_t block_bytes,
	       struct error *error);
