/* Where the simulator's requests come from: a trace, or a synthetic workload. */
#pragma once

#include "util/error.h"

#define TRACE_BLOCK_BYTES 4096
#define TRACE_MAX_REQUEST_BYTES GIB
#define TRACE_MAX_END_BYTES ((uint64_t)1 << 63)
#define TRACE_MAX_CONTAINERS 4096

/* Always within the limits above. The length may be 0. */
struct trace_request {
	uint64_t offset_bytes;
	uint32_t length_bytes;
	uint16_t container;
	bool write;
};

struct source {
	const char *name; /* For messages and titles. */
	/* Returns 1 with a request, 0 at the end, or a negative errno. */
	int (*next)(struct source *source, struct trace_request *request, struct error *error);
	/* The share that has been read, from 0 to 1, or NAN if there is no telling. */
	double (*progress)(const struct source *source);
	void (*close)(struct source *source);
};

static inline uint64_t trace_first_block(const struct trace_request *request, uint32_t block_bytes)
{
	return request->offset_bytes / block_bytes;
}

/* How many blocks the request touches. */
static inline uint32_t trace_block_count(const struct trace_request *request, uint32_t block_bytes)
{
	uint32_t lead_bytes = (uint32_t)(request->offset_bytes % block_bytes);

	if (!request->length_bytes)
		return 0;
	return (lead_bytes + request->length_bytes - 1) / block_bytes + 1;
}
