/*
 * SIZE (Neglia et al., "Access-time aware cache algorithms", section 4.1): an LRU cache that
 * admits a small request at once and a large one when it has come often. Where the paper forgets
 * a large request after an hour, here its ghost makes room for those of later ones.
 */
#include "policy/algorithms/admission.h"
#include "policy/algorithms/recency.h"
#include "policy/algorithms/request_admission.h"
#include "policy/algorithms/types.h"

static bool has_come_often(struct policy *policy, block_key first_key)
{
	struct ghosts *ghosts = policy->ghosts;
	slot_id ghost = ghost_find(ghosts, first_key);

	if (ghost == SLOT_NONE)
		ghost = ghost_add(ghosts, 0, first_key);
	else
		queue_push(&ghosts->order, 0, ghost);

	uint8_t *requests = &directory_entry(&ghosts->directory, ghost)->hits;

	if (*requests < SIZE_LARGE_REQUESTS)
		++*requests;
	return *requests == SIZE_LARGE_REQUESTS;
}

static bool size_miss(struct policy *policy, const struct access *access)
{
	struct request_admission *admission = policy_state(policy, struct request_admission);

	if (is_new_request(admission, access))
		admission->admit = request_bytes(policy, access) < SIZE_SMALL_BYTES ||
				   has_come_often(policy, request_first_key(access));
	return admission->admit;
}

const struct policy_ops size_ops = {
	RECENCY_OPS,	      .state_bytes = sizeof(struct request_admission),
	.ghost_percent = 25,  .insert = recency_touch,
	.hit = recency_touch, .miss = size_miss,
};
