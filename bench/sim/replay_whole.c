/* Plays each request as one object through the object caches, which number objects from 0. */
#include <errno.h>
#include <stdlib.h>

#include "bench/sim/object/cache.h"
#include "bench/sim/progress.h"
#include "bench/sim/replay.h"
#include "policy/algorithms/admission.h"
#include "policy/directory.h"

#define MAX_OBJECTS 50000000
#define PROGRESS_REQUESTS 65536

struct whole_player {
	const struct replay_setup *setup;
	struct trial *trials;
	size_t trial_count;
	struct directory names;
	struct object_cache *caches[];
};

static int create_caches(struct whole_player *player)
{
	struct object_config config = OBJECT_DEFAULTS;

	config.chunk_bytes = player->setup->block_bytes;
	config.max_objects = MAX_OBJECTS;
	config.seed = player->setup->seed;
	for (size_t i = 0; i < player->trial_count; i++) {
		config.policy = object_policy_find(player->trials[i].type->name);
		config.capacity_bytes = player->trials[i].capacity_blocks * config.chunk_bytes;
		player->caches[i] = object_cache_create(&config);
		if (!player->caches[i])
			return -ENOMEM;
	}
	return directory_init(&player->names, MAX_OBJECTS);
}

/* SLOT_NONE if it would be one too many. */
static slot_id object_of(struct whole_player *player, const struct trace_request *request)
{
	uint64_t shape = (uint64_t)request->container << 32 | request->length_bytes;
	block_key name = (hash_u64(request->offset_bytes) + hash_u64(~shape)) >> 1;
	slot_id object = directory_find(&player->names, name);

	if (object == SLOT_NONE && player->names.count < MAX_OBJECTS)
		return directory_add(&player->names, name);
	return object;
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
		return -EINVAL;
	for (size_t i = 0; i < player->trial_count; i++) {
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
		if (request.length_bytes &&
		    play_request(player, &request, played > setup->warmup_requests)) {
			result = error_set(error, -EINVAL, "%s: --whole takes at most %d objects",
					   source->name, MAX_OBJECTS);
			break;
		}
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
	directory_destroy(&player->names);
	free(player);
	return err;
}
