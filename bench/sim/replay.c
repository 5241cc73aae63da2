/* Online policies see each batch as it is read. Offline ones follow once all has been read. */
#include "bench/sim/replay.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "bench/sim/disk.h"
#include "bench/sim/page_cache.h"
#include "bench/sim/parallel.h"
#include "bench/sim/progress.h"
#include "policy/price.h"

#define BATCH_REQUESTS 65536
#define BATCH_ACCESSES (16 * BATCH_REQUESTS)

struct batch {
	const struct trace_request *requests;
	size_t count;
	uint64_t first_number;	   /* How many requests came before. */
	const uint32_t *next_uses; /* Only in the batches for offline policies. */
};

struct trial_cache {
	struct policy *policy;
	struct disk_cache *disks; /* Or NULL. */
	int err;
};

struct player {
	const struct replay_setup *setup;
	struct trial *trials;
	size_t trial_count;
	bool has_offline;
	struct future future;
	struct parallel work;
	struct batch batch;
	struct trace_request buffer[BATCH_REQUESTS];
	struct policy *page_cache; /* Or NULL. */
	struct trial_cache caches[];
};

static void count_blocks(struct policy *policy, const struct trace_request *request,
			 uint32_t block_bytes, const uint32_t *next_uses,
			 struct replay_count *count)
{
	uint64_t first = trace_first_block(request, block_bytes);
	uint32_t blocks = trace_block_count(request, block_bytes);

	for (uint32_t index = 0; index < blocks; index++) {
		struct access access =
			replay_access(request, first + index, index, blocks, next_uses);
		slot_id slot = policy_find(policy, access.key);

		if (slot != SLOT_NONE)
			policy_hit(policy, slot, &access);
		else
			policy_admit(policy, &access);
		count->misses += slot == SLOT_NONE;
	}
	count->accesses += blocks;
}

static void play_batch(struct parallel *work, size_t trial_index)
{
	struct player *player = container_of(work, struct player, work);
	const struct batch *batch = &player->batch;
	const uint32_t *next_uses = batch->next_uses;
	struct trial *trial = &player->trials[trial_index];
	struct trial_cache *cache = &player->caches[trial_index];
	uint32_t block_bytes = player->setup->block_bytes;
	struct replay_count warmup = {0};

	if (trial->type->offline != (next_uses != NULL))
		return;
	for (size_t i = 0; i < batch->count && !cache->err; i++) {
		const struct trace_request *request = &batch->requests[i];
		struct replay_count *count =
			batch->first_number + i < player->setup->warmup_requests
				? &warmup
				: &trial->containers[request->container];

		if (!cache->disks)
			count_blocks(cache->policy, request, block_bytes, next_uses, count);
		else if (request->length_bytes)
			cache->err = disk_cache_play(cache->disks, request, next_uses, count);
		if (next_uses)
			next_uses += trace_block_count(request, block_bytes);
	}
}

int replay_next(const struct replay_setup *setup, struct source *source,
		struct trace_request *request, struct error *error)
{
	int result;

	do
		result = source->next(source, request, error);
	while (result > 0 && request->write && setup->reads_only);
	return result;
}

/* Returns 1 if more may follow, 0 at the end, or a negative errno. */
static int read_batch(struct player *player, struct source *source, struct error *error)
{
	const struct replay_setup *setup = player->setup;
	struct batch *batch = &player->batch;

	batch->first_number += batch->count;
	batch->count = 0;
	for (uint32_t accesses = 0; batch->count < BATCH_REQUESTS && accesses < BATCH_ACCESSES;) {
		struct trace_request *request = &player->buffer[batch->count];
		int result = replay_next(setup, source, request, error);

		if (result <= 0)
			return result;
		if (player->page_cache)
			page_cache_filter(player->page_cache, request);
		if (player->has_offline &&
		    (result = future_add(&player->future, request, setup->block_bytes, error)))
			return result;
		accesses += trace_block_count(request, setup->block_bytes);
		batch->count++;
	}
	return 1;
}

static int play_online(struct player *player, struct source *source, struct error *error)
{
	struct progress progress = {.label = source->name};
	int result;

	player->batch.requests = player->buffer;
	do {
		progress_show(&progress, source->progress(source),
			      player->batch.first_number + player->batch.count);
		result = read_batch(player, source, error);
		if (result >= 0)
			parallel_run(&player->work, play_batch, player->trial_count);
	} while (result > 0);
	progress_finish(&progress);
	return result;
}

static void play_offline(struct player *player)
{
	const struct future *future = &player->future;
	struct progress progress = {.label = "belady"};
	struct batch *batch = &player->batch;

	*batch = (struct batch){
		.requests = future->requests,
		.next_uses = future->next_uses,
	};
	for (; batch->first_number < future->request_count; batch->first_number += batch->count) {
		progress_show(&progress, (double)batch->first_number / future->request_count,
			      batch->first_number);
		batch->count = min_u64(future->request_count - batch->first_number, BATCH_REQUESTS);
		parallel_run(&player->work, play_batch, player->trial_count);
		for (size_t i = 0; i < batch->count; i++)
			batch->next_uses +=
				trace_block_count(batch->requests++, player->setup->block_bytes);
	}
	progress_finish(&progress);
}

/* Without --latency, a disk's blocks cost what the server would make of that disk. */
static void set_costs(const struct replay_setup *setup, struct policy *policy)
{
	for (size_t container = 0; container < setup->cost_count; container++)
		policy_set_cost(policy, (class_id)container, setup->costs[container]);
	for (size_t container = 0;
	     container < TRACE_MAX_CONTAINERS && setup->disk_count && !setup->cost_count;
	     container++)
		policy_set_cost(policy, (class_id)container,
				lone_block_ns(replay_disk(setup, container), setup->block_bytes) /
					NS_PER_US);
}

static int create_caches(struct player *player, struct error *error)
{
	const struct replay_setup *setup = player->setup;

	if (setup->page_cache_pages &&
	    !(player->page_cache = page_cache_create(setup->page_cache_pages)))
		return error_set(error, -ENOMEM, "out of memory for the page cache");
	for (size_t i = 0; i < player->trial_count; i++) {
		const struct trial *trial = &player->trials[i];
		struct trial_cache *cache = &player->caches[i];

		player->has_offline |= trial->type->offline;
		cache->policy = policy_create(&(struct policy_config){
			.type = trial->type,
			.capacity_blocks = trial->capacity_blocks,
			.block_bytes = setup->block_bytes,
			.seed = setup->seed,
		});
		if (cache->policy && setup->disk_count)
			cache->disks =
				disk_cache_create(setup, cache->policy, trial->capacity_blocks);
		if (!cache->policy || (setup->disk_count && !cache->disks))
			return error_set(error, -ENOMEM,
					 "out of memory for a cache of %" PRIu32 " blocks",
					 trial->capacity_blocks);
		set_costs(setup, cache->policy);
	}
	return 0;
}

static void add_up(const struct replay_setup *setup, struct trial *trial)
{
	for (size_t container = 0; container < TRACE_MAX_CONTAINERS; container++) {
		struct replay_count count = trial->containers[container];

		trial->total.accesses += count.accesses;
		trial->total.misses += count.misses;
		trial->total.device_reads += count.device_reads;
		trial->total.wait_ns += count.wait_ns;
		trial->total.tier_hits += count.tier_hits;
		trial->total.tier_written_bytes += count.tier_written_bytes;
		trial->miss_cost += (double)count.misses * replay_cost(setup, container);
	}
}

static int explain_no_accesses(const struct replay_setup *setup, const struct source *source,
			       uint64_t requests, struct error *error)
{
	const char *kind = setup->reads_only ? "reads" : "requests";

	if (!requests)
		return error_set(error, -EINVAL, "%s holds no %s", source->name, kind);
	if (requests <= setup->warmup_requests)
		return error_set(error, -EINVAL,
				 "%s holds only %" PRIu64
				 " %s, all within the warm-up; lower --warmup",
				 source->name, requests, kind);
	if (setup->page_cache_pages)
		return error_set(
			error, -EINVAL,
			"%s: no request that counts gets past the page cache; lower --behind",
			source->name);
	return error_set(error, -EINVAL, "%s: the %s that count all have a length of 0",
			 source->name, kind);
}

int replay_conclude(const struct replay_setup *setup, const struct source *source,
		    uint64_t requests, struct trial *trials, size_t trial_count,
		    struct error *error)
{
	for (size_t i = 0; i < trial_count; i++)
		add_up(setup, &trials[i]);
	return trials->total.accesses ? 0 : explain_no_accesses(setup, source, requests, error);
}

static int play(struct player *player, struct source *source, struct error *error)
{
	int err = create_caches(player, error) ?: play_online(player, source, error);
	uint64_t requests = player->batch.first_number + player->batch.count;

	if (err)
		return err;
	if (player->has_offline)
		play_offline(player);
	for (size_t i = 0; i < player->trial_count; i++)
		if (player->caches[i].err)
			return error_set(error, player->caches[i].err, "out of memory");
	return replay_conclude(player->setup, source, requests, player->trials, player->trial_count,
			       error);
}

int replay(const struct replay_setup *setup, struct source *source, struct trial *trials,
	   size_t trial_count, struct error *error)
{
	struct player *player =
		calloc(1, sizeof(*player) + trial_count * sizeof(struct trial_cache));

	if (!player)
		return error_set(error, -ENOMEM, "out of memory");
	player->setup = setup;
	player->trials = trials;
	player->trial_count = trial_count;

	int err = play(player, source, error);

	for (size_t i = 0; i < trial_count; i++) {
		disk_cache_destroy(player->caches[i].disks);
		policy_destroy(player->caches[i].policy);
	}
	policy_destroy(player->page_cache);
	future_destroy(&player->future);
	free(player);
	return err;
}
