/*
 * For the policies that admit or refuse a client's request as a whole: they decide at its first
 * miss, and its other blocks follow that decision.
 */
#pragma once

#include "policy/algorithm.h"

struct request_admission {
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
static inline bool is_new_request(struct request_admission *admission, const struct access *access)
{
	bool same = admission->first_key == request_first_key(access) &&
		    admission->request_blocks == access->request_blocks &&
		    admission->request_index < access->request_index;

	admission->first_key = request_first_key(access);
	admission->request_blocks = access->request_blocks;
	admission->request_index = access->request_index;
	return !same;
}
