/*
 * AdaptSize (Berger, Sitaraman and Harchol-Balter, NSDI 2017): an LRU cache that admits a request
 * of s bytes with probability exp(-s / c), and retunes c after each window of requests.
 *
 * A large cache counts only a share of the objects, chosen by hash, and tunes for the same share
 * of its capacity. So the work and the memory of tuning do not grow with the cache.
 */
#include <string.h>

#include "policy/algorithms/admission.h"
#include "policy/algorithms/recency.h"
#include "policy/algorithms/request_admission.h"
#include "policy/algorithms/types.h"

#define WINDOW_REQUESTS 4096 /* Of sampled objects. */
#define SAMPLED_BLOCKS 1024  /* The size to which a larger cache is scaled down. */
#define TABLE_SIZE (2 * WINDOW_REQUESTS)

struct object {
	block_key first_key;
	uint32_t blocks;
	uint32_t requests; /* 0 if the place is free. */
};

struct adaptsize {
	struct request_admission admission;
	double scale_bytes;
	uint32_t window_requests;
	struct object objects[TABLE_SIZE];
	struct adaptsize_histogram histogram;
};

/* One object in this many is counted. */
static uint32_t sampling_step(const struct policy *policy)
{
	return (uint32_t)max_u64(policy->capacity_blocks / SAMPLED_BLOCKS, 1);
}

static void retune(struct policy *policy, struct adaptsize *state)
{
	double capacity_bytes = (double)policy->capacity_blocks * policy->block_bytes;

	for (struct object *object = state->objects; object < state->objects + TABLE_SIZE; object++)
		if (object->requests)
			adaptsize_count(&state->histogram,
					(uint64_t)object->blocks * policy->block_bytes,
					object->requests);
	state->scale_bytes =
		adaptsize_tune(&state->histogram, capacity_bytes / sampling_step(policy));
	state->window_requests = 0;
	memset(state->objects, 0, sizeof(state->objects));
}

static void count_request(struct policy *policy, const struct access *access)
{
	struct adaptsize *state = policy_state(policy, struct adaptsize);
	uint64_t hash = hash_u64(access->key);
	size_t place = hash % TABLE_SIZE;

	if (access->request_index || (hash >> 32) % sampling_step(policy))
		return;
	while (state->objects[place].requests && state->objects[place].first_key != access->key)
		place = (place + 1) % TABLE_SIZE;
	state->objects[place].first_key = access->key;
	state->objects[place].blocks = access->request_blocks;
	state->objects[place].requests++;
	if (++state->window_requests == WINDOW_REQUESTS)
		retune(policy, state);
}

static void adaptsize_hit(struct policy *policy, slot_id slot, const struct access *access)
{
	count_request(policy, access);
	recency_touch(policy, slot, access);
}

static bool adaptsize_miss(struct policy *policy, const struct access *access)
{
	struct adaptsize *state = policy_state(policy, struct adaptsize);
	double bytes = (double)request_bytes(policy, access);

	count_request(policy, access);
	if (is_new_request(&state->admission, access))
		state->admission.admit =
			rng_chance(&policy->rng, adaptsize_probability(bytes, state->scale_bytes));
	return state->admission.admit;
}

static void adaptsize_class_stats(const struct policy *policy, class_id class,
				  struct policy_class_stats *stats)
{
	stats->insert_probability = adaptsize_probability(
		policy->block_bytes, policy_state(policy, struct adaptsize)->scale_bytes);
}

static int adaptsize_start(struct policy *policy)
{
	policy_state(policy, struct adaptsize)->scale_bytes = INFINITY;
	return 0;
}

const struct policy_ops adaptsize_ops = {
	RECENCY_OPS,
	.state_bytes = sizeof(struct adaptsize),
	.insert = recency_touch,
	.hit = adaptsize_hit,
	.miss = adaptsize_miss,
	.class_stats = adaptsize_class_stats,
	.start = adaptsize_start,
};
