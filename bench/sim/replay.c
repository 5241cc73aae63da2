/* Online policies see each batch as it is read. Offline ones follow once all has been read. */
#include "bench/sim/replay.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "bench/sim/future.h"
#include "bench/sim/parallel.h"
#include "bench/sim/progress.h"

#define BATCH_REQUESTS 65536
#define BATCH_ACCESSES (16 * BATCH_REQUESTS)

struct batch {
	const struct trace_request *requests;
	size_t count;
	uint64_t first_number;	   /* How many requests came before. */
	const uint32_t *next_uses; /* Only in the batches for offline policies. */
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
	struct policy *policies[];
};

/* Returns the misses. `next_uses` is NULL, or has an entry for each block. */
static uint32_t play_request(struct policy *policy, const struct trace_request *request,
			     uint64_t first_block, uint32_t blocks, const uint32_t *next_uses)
{
	struct access access = {.class = request->container, .request_blocks = blocks};
	uint32_t misses = 0;

	for (uint32_t index = 0; index < blocks; index++) {
		bool returns = next_uses && next_uses[index] != FUTURE_NEVER;

		access.key = key_make(request->container, first_block + index);
		access.request_index = index;
		access.next_use = returns ? next_uses[index] : UINT64_MAX;

		slot_id slot = policy_find(policy, access.key);

		if (slot != SLOT_NONE) {
			policy_hit(policy, slot, &access);
		} else {
			policy_admit(policy, &access);
			misses++;
		}
	}
	return misses;
}

static void play_batch(struct parallel *work, size_t trial_index)
{
	const struct player *player = container_of(work, struct player, work);
	const struct batch *batch = &player->batch;
	const uint32_t *next_uses = batch->next_uses;
	struct trial *trial = &player->trials[trial_index];

	if (trial->type->offline != (next_uses != NULL))
		return;
	for (size_t i = 0; i < batch->count; i++) {
		const struct trace_request *request = &batch->requests[i];
		uint64_t first = trace_first_block(request, player->setup->block_bytes);
		uint32_t blocks = trace_block_count(request, player->setup->block_bytes);
		uint32_t misses = play_request(player->policies[trial_index], request, first,
					       blocks, next_uses);

		if (next_uses)
			next_uses += blocks;
		if (batch->first_number + i >= player->setup->warmup_requests) {
			trial->containers[request->container].accesses += blocks;
			trial->containers[request->container].misses += misses;
		}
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

static int create_caches(struct player *player, struct error *error)
{
	const struct replay_setup *setup = player->setup;

	for (size_t i = 0; i < player->trial_count; i++) {
		const struct trial *trial = &player->trials[i];

		player->has_offline |= trial->type->offline;
		player->policies[i] = policy_create(&(struct policy_config){
			.type = trial->type,
			.capacity_blocks = trial->capacity_blocks,
			.block_bytes = setup->block_bytes,
			.seed = setup->seed,
		});
		if (!player->policies[i])
			return error_set(error, -ENOMEM,
					 "out of memory for a cache of %" PRIu32 " blocks",
					 trial->capacity_blocks);
		for (size_t container = 0; container < setup->cost_count; container++)
			policy_set_cost(player->policies[i], (class_id)container,
					setup->costs[container]);
	}
	return 0;
}

static void add_up(const struct replay_setup *setup, struct trial *trial)
{
	for (size_t container = 0; container < TRACE_MAX_CONTAINERS; container++) {
		struct replay_count count = trial->containers[container];

		trial->total.accesses += count.accesses;
		trial->total.misses += count.misses;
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
	return replay_conclude(player->setup, source, requests, player->trials, player->trial_count,
			       error);
}

int replay(const struct replay_setup *setup, struct source *source, struct trial *trials,
	   size_t trial_count, struct error *error)
{
	struct player *player = calloc(1, sizeof(*player) + trial_count * sizeof(struct policy *));

	if (!player)
		return error_set(error, -ENOMEM, "out of memory");
	player->setup = setup;
	player->trials = trials;
	player->trial_count = trial_count;

	int err = play(player, source, error);

	for (size_t i = 0; i < trial_count; i++)
		policy_destroy(player->policies[i]);
	future_destroy(&player->future);
	free(player);
	return err;
}
