/*
 * gLRU (Friedlander and Aggarwal, "Generalization of LRU cache replacement policy"). A request
 * adds just one chunk to each file that it touches, the first that is missing, and the least
 * recently used file loses its last. A popular file so keeps a longer prefix.
 */
#include "policy/algorithms/recency.h"
#include "policy/algorithms/region.h"
#include "policy/algorithms/request_admission.h"
#include "policy/algorithms/types.h"

struct glru {
	struct request_admission admission;
	uint64_t region; /* Of the latest miss. */
};

static bool glru_miss(struct policy *policy, const struct access *access)
{
	struct glru *state = policy_state(policy, struct glru);
	bool first = is_new_request(&state->admission, access) ||
		     state->region != region_of(access->key);

	state->region = region_of(access->key);
	return first;
}

/* The chunks that one request touched stand in the queue one after another, the first oldest. */
static slot_id glru_victim(struct policy *policy, const struct access *access)
{
	slot_id slot = queue_oldest(&policy->order, 0);

	for (;;) {
		block_key next_key = slot_entry(policy, slot)->key + 1;
		slot_id next = queue_newer(&policy->order, slot);

		if (next == SLOT_NONE || !region_chunk(next_key) ||
		    slot_entry(policy, next)->key != next_key)
			return slot;
		slot = next;
	}
}

const struct policy_ops glru_ops = {
	.state_bytes = sizeof(struct glru),
	.slot_bytes = sizeof(uint64_t),
	.insert = recency_touch,
	.hit = recency_touch,
	.miss = glru_miss,
	.victim = glru_victim,
	.value = recency_value,
};
