/* The sampled requests that the mini caches have yet to see, oldest first, in a ring. */
#pragma once

#include "policy/policy.h"

/* Reads of the whole load, sampled or not. */
struct reads {
	uint32_t blocks, requests;
};

struct sampled_request {
	block_key first_key;
	uint32_t blocks;
	struct reads reads; /* Since the previous entry, this request included. */
	float price;
	uint32_t optional_blocks;
	class_id class;
	uint8_t mode; /* An enum advisor_mode. */
	bool write : 1, partial_head : 1, partial_tail : 1, past_cutoff : 1, in_tier : 1;
};

struct backlog {
	struct sampled_request *ring;
	uint32_t capacity; /* A power of two. */
	uint64_t added, removed;
	uint64_t blocks; /* Of the requests in it. */
};

static inline uint64_t backlog_length(const struct backlog *backlog)
{
	return backlog->added - backlog->removed;
}

static inline void backlog_add(struct backlog *backlog, struct sampled_request request)
{
	assert(backlog_length(backlog) < backlog->capacity);
	backlog->ring[backlog->added++ & (backlog->capacity - 1)] = request;
	backlog->blocks += request.blocks;
}

/* The entry is valid until the next is added. */
static inline const struct sampled_request *backlog_take(struct backlog *backlog)
{
	assert(backlog_length(backlog));

	const struct sampled_request *oldest =
		&backlog->ring[backlog->removed++ & (backlog->capacity - 1)];

	backlog->blocks -= oldest->blocks;
	return oldest;
}
