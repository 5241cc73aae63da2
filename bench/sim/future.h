/* A whole trace kept in memory, with each access's next use, as an offline policy needs it. */
#pragma once

#include "bench/sim/numbering.h"
#include "bench/sim/trace/source.h"

#define FUTURE_MAX_ACCESSES ((uint32_t)1 << 28)
#define FUTURE_NEVER UINT32_MAX

/* A zeroed struct is empty. The arrays move as they grow. */
struct future {
	struct trace_request *requests;
	uint32_t *next_uses; /* For each access, the number of the next to its block. */
	uint32_t request_count, access_count;

	struct numbering blocks;
	uint32_t *latest_uses; /* For each of those. */
};

void future_destroy(struct future *future);

/* Returns 0, -ENOMEM, or -EINVAL past FUTURE_MAX_ACCESSES. After a failure, only destroy it. */
int future_add(struct future *future, const struct trace_request *request, uint32_t block_bytes,
	       struct error *error);
