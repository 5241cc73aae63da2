/*
 * qi-LRU (Neglia et al., "Access-time aware cache algorithms"): an LRU cache that is less likely
 * to admit a request the more bytes per second the device delivers it at. The paper's service
 * time is used, with the class's cost, in microseconds, for the seek and the rotation.
 */
#include "policy/algorithms/admission.h"
#include "policy/algorithms/recency.h"
#include "policy/algorithms/request_admission.h"
#include "policy/algorithms/types.h"

#define BYTES_PER_SEEK 2e6
#define TRANSFER_BYTES_PER_US 157

struct qi_lru {
	struct request_admission admission;
	/* The greatest speeds of this period and the last, so that a change of latency is followed.
	 */
	double greatest_speed, earlier_speed;
	uint32_t period_misses;
};

static double speed_of(const struct policy *policy, class_id class, double bytes)
{
	return bytes / (policy->classes[class].cost * ceil(bytes / BYTES_PER_SEEK) +
			bytes / TRANSFER_BYTES_PER_US);
}

static double probability_at(const struct qi_lru *state, double speed)
{
	return qi_lru_probability(speed, fmax(state->greatest_speed, state->earlier_speed),
				  QI_LRU_LEAST_PROBABILITY);
}

static bool qi_lru_miss(struct policy *policy, const struct access *access)
{
	struct qi_lru *state = policy_state(policy, struct qi_lru);

	if (!is_new_request(&state->admission, access))
		return state->admission.admit;

	double speed = speed_of(policy, access->class, (double)request_bytes(policy, access));

	if (++state->period_misses > policy->capacity_blocks) {
		state->period_misses = 0;
		state->earlier_speed = state->greatest_speed;
		state->greatest_speed = 0;
	}
	state->greatest_speed = fmax(state->greatest_speed, speed);
	return state->admission.admit = rng_chance(&policy->rng, probability_at(state, speed));
}

static void qi_lru_class_stats(const struct policy *policy, class_id class,
			       struct policy_class_stats *stats)
{
	stats->insert_probability = probability_at(policy_state(policy, struct qi_lru),
						   speed_of(policy, class, policy->block_bytes));
}

const struct policy_ops qi_lru_ops = {
	RECENCY_OPS,
	.state_bytes = sizeof(struct qi_lru),
	.insert = recency_touch,
	.hit = recency_touch,
	.miss = qi_lru_miss,
	.class_stats = qi_lru_class_stats,
};
