/* q-LRU: an LRU cache that admits a missed block only with probability q. */
#include "policy/algorithms/recency.h"
#include "policy/algorithms/types.h"

#define Q 0.1

static bool q_lru_miss(struct policy *policy, const struct access *access)
{
	return rng_chance(&policy->rng, Q);
}

static void q_lru_class_stats(const struct policy *policy, class_id class,
			      struct policy_class_stats *stats)
{
	stats->insert_probability = Q;
}

const struct policy_ops q_lru_ops = {
	RECENCY_OPS,	    .insert = recency_touch,	      .hit = recency_touch,
	.miss = q_lru_miss, .class_stats = q_lru_class_stats,
};
