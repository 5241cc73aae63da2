/* Plays each request as one object through the object caches, which number objects from 0. */
#include <errno.h>
#include <stdlib.h>

#include "bench/sim/numbering.h"
#include "bench/sim/object/cache.h"
#include "bench/sim/progress.h"
#include "bench/sim/replay.h"
#include "policy/algorithms/admission.h"

#define MAX_OBJECTS 50000000
#define PROGRESS_REQUESTS 65536

struct whole_player {
	const struct replay_setup *setup;
	struct trial *trials;
	size_t trial_count;
	struct numbering names;
	struct object_cache *caches[];
};

static int create_caches(struct whole_player *player)
{
	struct object_config config = OBJECT_DEFAULTS;

	config.chunk_bytes = player->setup->block_bytes;
	config.seed = player->setup->seed;
	for (size_t i = 0; i < player->trial_count; i++) {
		config.policy = object_policy_find(player->trials[i].type->name);
		config.capacity_bytes = player->trials[i].capacity_blocks * config.chunk_bytes;
		player->caches[i] = object_cache_create(&config);
		if (!player->caches[i])
			return -ENOMEM;
	}
	return 0;
}

/* SLOT_NONE if memory is short. */
static slot_id object_of(struct whole_player *player, const struct trace_request *request)
{
	uint64_t shape = (uint64_t)request->container << 32 | request->length_bytes;
	block_key name = (hash_u64(request->offset_bytes) + hash_u64(~shape)) >> 1;

	return numbering_of(&player->names, name);
}

static void count(const struct replay_setup *setup, struct trial *trial,
		  const struct trace_request *request, uint64_t found_bytes)
{
	uint64_t missed_bytes = request->length_bytes - found_bytes;
	struct replay_count *blocks = &trial->containers[request->container];

	blocks->accesses +=
		align_up(request->length_bytes, setup->block_bytes) / setup->block_bytes;
	blocks->misses += align_up(missed_bytes, setup->block_bytes) / setup->block_bytes;
	trial->objects.accesses++;
	if (missed_bytes) {
		trial->objects.misses++;
		trial->disk_s += disk_service_s((double)missed_bytes);
	}
}

static int play_request(struct whole_player *player, const struct trace_request *request,
			bool counted)
{
	slot_id object = object_of(player, request);

	if (object == SLOT_NONE)
		return -ENOMEM;
	if (object >= MAX_OBJECTS)
		return -EINVAL;
	for (size_t i = 0; i < player->trial_count; i++) {
		if (object_cache_make_room(player->caches[i], object + 1))
			return -ENOMEM;

		struct span found =
			object_cache_request(player->caches[i], object, request->length_bytes);

		if (counted)
			count(player->setup, &player->trials[i], request, found.length_bytes);
	}
	return 0;
}

static int play(struct whole_player *player, struct source *source, struct error *error)
{
	const struct replay_setup *setup = player->setup;
	struct progress progress = {.label = source->name};
	struct trace_request request;
	uint64_t played = 0;
	int result;

	while ((result = replay_next(setup, source, &request, error)) > 0) {
		if (played++ % PROGRESS_REQUESTS == 0)
			progress_show(&progress, source->progress(source), played);
		if (!request.length_bytes)
			continue;
		result = play_request(player, &request, played > setup->warmup_requests);
		if (result == -ENOMEM)
			error_format(error, "%s: out of memory for its objects", source->name);
		else if (result)
			error_format(error, "%s: --whole takes at most %d objects", source->name,
				     MAX_OBJECTS);
		if (result)
			break;
	}
	progress_finish(&progress);
	return result
		       ?: replay_conclude(setup, source, played, player->trials,
					  player->trial_count, error);
}

int replay_whole(const struct replay_setup *setup, struct source *source, struct trial *trials,
		 size_t trial_count, struct error *error)
{
	struct whole_player *player =
		calloc(1, sizeof(*player) + trial_count * sizeof(struct object_cache *));

	if (!player)
		return error_set(error, -ENOMEM, "out of memory");
	player->setup = setup;
	player->trials = trials;
	player->trial_count = trial_count;

	int err = create_caches(player) ? error_set(error, -ENOMEM, "out of memory for the caches")
					: play(player, source, error);

	for (size_t i = 0; i < trial_count; i++)
		object_cache_destroy(player->caches[i]);
	numbering_destroy(&player->names);
	free(player);
	return err;
}
