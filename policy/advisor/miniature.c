/* Treats each sample as the server's data path would. */
#include "policy/advisor/miniature.h"

#include <errno.h>

#define LEAST_AUTO_CUTOFF_BYTES (4 * MIB)

int miniature_init(struct miniature *miniature, const struct advisor_config *config,
		   uint64_t size_blocks, unsigned sample_shift)
{
	miniature->size_blocks = size_blocks;
	miniature->capacity_blocks = (uint32_t)max_u64(size_blocks >> sample_shift, 1);
	miniature->bytes_per_sample = (uint64_t)config->block_bytes << sample_shift;
	miniature->auto_cutoff_bytes =
		max_u64(LEAST_AUTO_CUTOFF_BYTES, size_blocks * config->block_bytes / 4);
	miniature->policy = policy_create(&(struct policy_config){
		.type = config->policy,
		.capacity_blocks = miniature->capacity_blocks,
		.block_bytes = config->block_bytes,
		.seed = config->seed,
	});
	return miniature->policy ? 0 : -ENOMEM;
}

/*
 * The automatic sequential cutoff, for a miss. It depends on the size of the cache and on how much
 * of the stream has missed it, so each miniature has to judge for itself.
 */
static bool is_past_cutoff(struct miniature *miniature, const struct sample *sample)
{
	if (!sample->run_bytes)
		return false;

	struct miniature_stream *stream = &miniature->streams[sample->stream % MINIATURE_STREAMS];

	if (stream->id != sample->stream || stream->run_bytes > sample->run_bytes)
		*stream = (struct miniature_stream){.id = sample->stream};
	stream->run_bytes = sample->run_bytes;
	stream->missed_bytes += miniature->bytes_per_sample;
	return min_u64(stream->missed_bytes, stream->run_bytes) > miniature->auto_cutoff_bytes &&
	       miniature_is_full(miniature);
}

static void count_read(struct miniature *miniature, const struct sample *sample, bool missed)
{
	struct miniature_misses *misses = &miniature->misses[sample->access.class];

	if (sample->first) {
		miniature->request_waits = false;
		miniature->uncharged_samples = 0;
	}
	miniature->request_waits |= missed;
	miniature->uncharged_samples++;
	if (!miniature->request_waits)
		return;
	if (missed)
		miniature->last_miss_offered = !sample->uncached;
	misses->blocks += missed;
	misses->requests += (double)miniature->uncharged_samples / sample->access.request_blocks;
	miniature->uncharged_samples = 0;
}

static void admit(struct miniature *miniature, struct access access)
{
	access.required |= miniature->is_behind && !miniature_is_full(miniature);
	policy_admit(miniature->policy, &access);
}

void miniature_play(struct miniature *miniature, const struct sample *samples, size_t count)
{
	/* The server's own work has pushed the miniature out of the processor's nearer caches. */
	for (size_t i = 0; i < count; i++)
		policy_prefetch(miniature->policy, samples[i].access.key);

	for (const struct sample *sample = samples; sample < samples + count; sample++) {
		const struct access *access = &sample->access;
		slot_id slot = policy_find(miniature->policy, access->key);

		if (slot != SLOT_NONE)
			policy_hit(miniature->policy, slot, access);
		else if (!sample->uncached && !is_past_cutoff(miniature, sample))
			admit(miniature, *access);
		if (sample->counted)
			count_read(miniature, sample, slot == SLOT_NONE);
	}
}
