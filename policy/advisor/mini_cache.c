/* Treats each sample as the server's data path would. */
#include "policy/advisor/mini_cache.h"

#include <errno.h>
#include <math.h>

#include "policy/fetch_around.h"

int mini_cache_init(struct mini_cache *mini, enum mini_cache_id name,
		    const struct advisor_config *config, uint64_t size_blocks,
		    unsigned sample_shift)
{
	mini->name = name;
	mini->is_awake = name < MINI_CACHE_THROUGH;
	mini->size_blocks = size_blocks;
	mini->capacity_blocks = (uint32_t)max_u64(size_blocks >> sample_shift, 1);
	mini->policy = policy_create(&(struct policy_config){
		.type = config->policy,
		.capacity_blocks = mini->capacity_blocks,
		.block_bytes = config->block_bytes,
		.seed = config->seed,
	});
	return mini->policy ? 0 : -ENOMEM;
}

bool mini_cache_offers(const struct mini_cache *mini, const struct sample *sample)
{
	enum advisor_mode mode = sample->mode;

	if (mini->name == MINI_CACHE_THROUGH)
		mode = ADVISOR_WRITETHROUGH;
	else if (mini->name == MINI_CACHE_AROUND && mode == ADVISOR_WRITETHROUGH)
		mode = ADVISOR_WRITEAROUND;
	return !sample->uncached && mode != ADVISOR_PASSTHROUGH &&
	       (!sample->access.write || mode != ADVISOR_WRITEAROUND);
}

static void count_read(struct mini_cache *mini, const struct sample *sample, bool missed)
{
	struct mini_cache_misses *misses = &mini->misses[sample->access.class];

	if (sample->first) {
		mini->request_waits = false;
		mini->uncharged_samples = 0;
	}
	mini->request_waits |= missed;
	mini->uncharged_samples++;
	if (!mini->request_waits)
		return;
	if (missed)
		mini->last_miss_offered = mini_cache_offers(mini, sample);
	misses->blocks += missed;
	misses->tier_blocks += missed && sample->in_tier;
	misses->requests += (double)mini->uncharged_samples / sample->access.request_blocks;
	mini->uncharged_samples = 0;
}

/* Neighbours take RAM from the policy. Blocks that no container has take the same share here. */
static void yield_to_neighbours(struct mini_cache *mini, const struct sample *sample)
{
	float share = fminf(sample->optional_share, AROUND_MAX_SHARE);
	uint32_t blocks = (uint32_t)(share * (float)mini->capacity_blocks);

	policy_set_optional_share(mini->policy, share);
	if (policy_optional_blocks(mini->policy) < blocks && mini_cache_is_full(mini))
		policy_admit_optional(mini->policy, key_make(KEY_MAX_CONTAINERS, mini->stand_ins++),
				      sample->access.class);
}

static void admit(struct mini_cache *mini, const struct sample *sample)
{
	struct access access = sample->access;

	yield_to_neighbours(mini, sample);
	access.required |= mini->is_behind && !mini_cache_is_full(mini);
	policy_admit(mini->policy, &access);
}

void mini_cache_play(struct mini_cache *mini, const struct sample *samples, size_t count)
{
	/* The server's own work has pushed the mini cache out of the processor's nearer caches. */
	for (size_t i = 0; i < count; i++)
		policy_prefetch(mini->policy, samples[i].access.key);

	for (const struct sample *sample = samples; sample < samples + count; sample++) {
		const struct access *access = &sample->access;
		slot_id slot = policy_find(mini->policy, access->key);

		if (slot != SLOT_NONE)
			policy_hit(mini->policy, slot, access);
		else if (mini_cache_offers(mini, sample))
			admit(mini, sample);
		if (!access->write)
			count_read(mini, sample, slot == SLOT_NONE);
	}
}
