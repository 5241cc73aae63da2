/*
 * For the policies whose object is the client's request: they judge a request at its first miss,
 * and its other blocks share that verdict.
 */
#pragma once

#include "policy/algorithm.h"

struct verdict {
	block_key first_key;
	uint32_t request_blocks;
	uint32_t request_index; /* Of the latest miss. */
	bool admit;
};

static inline block_key request_first_key(const struct access *access)
{
	return access->key - access->request_index;
}

static inline uint64_t request_bytes(const struct policy *policy, const struct access *access)
{
	return max_u64(access->request_blocks, 1) * policy->block_bytes;
}

/* Call it for every miss. True if that belongs to another request than the miss before. */
static inline bool verdict_is_due(struct verdict *verdict, const struct access *access)
{
	bool same = verdict->first_key == request_first_key(access) &&
		    verdict->request_blocks == access->request_blocks &&
		    verdict->request_index < access->request_index;

	verdict->first_key = request_first_key(access);
	verdict->request_blocks = access->request_blocks;
	verdict->request_index = access->request_index;
	return !same;
}
