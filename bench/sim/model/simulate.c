/*
 * The simulated counterpart of each model. Objects that are alike go through the server's own
 * policies, and objects with sizes or chunks through the object caches.
 */
#include <errno.h>
#include <stdlib.h>

#include "bench/sim/model/knapsack.h"
#include "bench/sim/model/tally.h"
#include "bench/sim/model/traffic.h"
#include "bench/sim/object/cache.h"
#include "policy/policy.h"
#include "util/rng.h"

#define MAX_CACHES 1024
#define LEAST_WARMUP_REQUESTS 200000
#define MOST_WARMUP_REQUESTS 30000000
#define LEAST_MEASURED_REQUESTS 1000000
#define MOST_MEASURED_REQUESTS 10000000

/* Cycles of ON and OFF to measure over. In fewer, it matters which objects chance to be ON. */
#define LEAST_CYCLES 3
#define CYCLES_PER_TOP_SHARE 700 /* Times the most popular object's share of the requests. */

struct simulator {
	const struct scenario *scenario;
	const struct simulation *simulation;
	struct traffic *traffic;
	struct rng rng;
	uint32_t leaves;
	double sizes[DEMAND_SIZE_CLASSES];
	struct tally tally;

	/* One of these three serves the requests. */
	struct policy *caches[MAX_CACHES]; /* Level by level. NULL for one that holds nothing. */
	struct object_cache *object_cache;
	double *knapsack;
};

static int start_tree(struct simulator *simulator)
{
	const struct scenario *scenario = simulator->scenario;
	/* Here q-lru is lru with random admission, so that q can be chosen. */
	enum model_policy policy = scenario->policy == MODEL_Q_LRU ? MODEL_LRU : scenario->policy;
	struct policy_config config = {
		.type = policy_type_find(model_policies[policy].name),
		.block_bytes = 4 * KIB,
	};
	uint32_t first = 0, width = simulator->leaves;

	for (unsigned level = 0; level < scenario->tree.levels; level++) {
		config.capacity_blocks =
			(uint32_t)fmin(scenario_size_at(scenario, level) / scenario->chunks,
				       (double)scenario->demand.objects);
		for (uint32_t i = first; config.capacity_blocks && i < first + width; i++) {
			config.seed = simulator->simulation->seed + i;
			simulator->caches[i] = policy_create(&config);
			if (!simulator->caches[i])
				return -ENOMEM;
		}
		first += width;
		width /= scenario->tree.fanout;
	}
	return 0;
}

static bool ask_cache(struct simulator *simulator, struct policy *cache, uint64_t object)
{
	struct access access = {.key = object, .price = 1, .request_blocks = 1};
	slot_id slot = policy_find(cache, object);

	if (slot != SLOT_NONE)
		policy_hit(cache, slot, &access);
	else if (rng_chance(&simulator->rng, simulator->scenario->q))
		policy_admit(cache, &access);
	return slot != SLOT_NONE;
}

static bool ask_tree(struct simulator *simulator, uint64_t object, uint32_t place)
{
	const struct tree *tree = &simulator->scenario->tree;
	uint32_t first = 0, width = simulator->leaves;

	for (unsigned level = 0; level < tree->levels; level++) {
		struct policy *cache = simulator->caches[first + place];
		bool hit = cache && ask_cache(simulator, cache, object);

		tally_add_level(&simulator->tally, level, 1, hit);
		if (hit)
			return true;
		first += width;
		width /= tree->fanout;
		place /= tree->fanout;
	}
	return false;
}

static int start_object_cache(struct simulator *simulator)
{
	const struct scenario *scenario = simulator->scenario;
	struct object_config config = {
		.policy = object_policy_find(model_policies[scenario->policy].name),
		.capacity_bytes = (uint64_t)scenario->size,
		.max_objects = (uint32_t)scenario->demand.objects,
		.seed = simulator->simulation->seed,
		.q = scenario->q,
		.chunk_bytes = 1, /* So that sizes in chunks can pass for bytes. */
		.step_chunks = scenario->step_chunks,
		.growth = scenario->growth,
	};

	simulator->object_cache = object_cache_create(&config);
	return simulator->object_cache ? 0 : -ENOMEM;
}

static int start_knapsack(struct simulator *simulator)
{
	const struct demand *demand = &simulator->scenario->demand;
	struct catalogue each = {calloc(demand->objects, sizeof(struct group)), demand->objects};

	if (!each.groups)
		return -ENOMEM;
	for (uint64_t object = 0; object < demand->objects; object++)
		each.groups[object] = (struct group){
			.objects = 1,
			.size = simulator->sizes[object % DEMAND_SIZE_CLASSES],
			.on_rate = demand_weight(demand, object),
		};
	simulator->knapsack = knapsack_fill(&each, simulator->scenario->size);
	catalogue_free(&each);
	return simulator->knapsack ? 0 : -ENOMEM;
}

static int start(struct simulator *simulator)
{
	const struct scenario *scenario = simulator->scenario;
	struct demand whole = scenario->demand;

	for (unsigned i = 0; i < DEMAND_SIZE_CLASSES; i++)
		simulator->sizes[i] = demand_size(&whole, i) * scenario->chunks;
	if (simulator->simulation->unsynchronised)
		whole.objects *= simulator->leaves;
	else
		whole.mean_volume *= simulator->leaves;
	simulator->traffic = traffic_open(&whole, simulator->simulation->seed);
	if (!simulator->traffic)
		return -ENOMEM;
	if (scenario->policy == MODEL_KNAPSACK)
		return start_knapsack(simulator);
	if (scenario->policy == MODEL_GLRU || whole.median_bytes)
		return start_object_cache(simulator);
	return start_tree(simulator);
}

static void stop(struct simulator *simulator)
{
	for (size_t i = 0; i < MAX_CACHES; i++)
		policy_destroy(simulator->caches[i]);
	object_cache_destroy(simulator->object_cache);
	free(simulator->knapsack);
	traffic_close(simulator->traffic);
}

static double ask_single(struct simulator *simulator, uint64_t object, double size)
{
	if (simulator->knapsack)
		return simulator->knapsack[object];

	struct span found =
		object_cache_request(simulator->object_cache, (uint32_t)object, (uint64_t)size);

	return (double)found.length_bytes / size;
}

static void step(struct simulator *simulator)
{
	uint64_t object = traffic_next(simulator->traffic);
	uint32_t leaf = (uint32_t)rng_below(&simulator->rng, simulator->leaves);

	if (simulator->simulation->unsynchronised) {
		leaf = (uint32_t)(object % simulator->leaves);
		object /= simulator->leaves;
	}

	double size = simulator->sizes[object % DEMAND_SIZE_CLASSES];
	double share;

	if (simulator->knapsack || simulator->object_cache) {
		share = ask_single(simulator, object, size);
		tally_add_level(&simulator->tally, 0, 1, share);
	} else {
		share = ask_tree(simulator, object, leaf);
	}
	tally_add(&simulator->tally, 1, size, share, share > 0);
}

static int check_bounds(const struct scenario *scenario, struct error *error)
{
	double caches = 0, entries = 0;

	for (unsigned level = 0; level < scenario->tree.levels; level++) {
		double width = pow(scenario->tree.fanout, scenario->tree.levels - 1 - level);

		caches += width;
		entries += width * fmin(scenario_size_at(scenario, level),
					(double)scenario->demand.objects);
	}
	if (caches > MAX_CACHES)
		return error_set(error, -EINVAL, "a simulated tree has at most %d caches, not %.0f",
				 MAX_CACHES, caches);
	if (fmax((double)scenario->demand.objects, entries) > SIMULATION_MAX_OBJECTS)
		return error_set(
			error, -EINVAL,
			"a simulation has at most %d objects, in the catalogue and in all caches together; scale both down alike",
			SIMULATION_MAX_OBJECTS);
	return 0;
}

int model_simulate(const struct scenario *scenario, const struct simulation *simulation,
		   struct outcome *outcome, struct error *error)
{
	struct simulator simulator = {
		.scenario = scenario,
		.simulation = simulation,
		.rng.state = hash_u64(simulation->seed),
		.leaves = tree_leaves(&scenario->tree),
	};
	int err = check_bounds(scenario, error);

	if (err)
		return err;
	if (start(&simulator)) {
		stop(&simulator);
		return error_set(error, -ENOMEM, "not enough memory for the simulation");
	}
	for (uint64_t i = 0; i < simulation->warmup_requests; i++)
		step(&simulator);
	simulator.tally = (struct tally){0};
	for (uint64_t i = 0; i < simulation->requests; i++)
		step(&simulator);
	*outcome = (struct outcome){0};
	tally_finish(&simulator.tally, outcome);
	stop(&simulator);
	return 0;
}

struct simulation simulation_plan(const struct scenario *scenario, const struct outcome *predicted)
{
	/* A cache that stores seldom, or chunk by chunk, settles over many eviction times. */
	double turns = 2 + 0.5 / scenario->q;
	double time = 0;

	if (scenario->policy == MODEL_GLRU)
		turns += (double)scenario->chunks / scenario->step_chunks / 2;
	if (scenario->policy == MODEL_2_LRU || scenario->policy == MODEL_RANDOM)
		turns += 3;
	for (unsigned level = 0; level < scenario->tree.levels; level++)
		time = fmax(time, predicted->levels[level].eviction_time);

	const struct demand *demand = &scenario->demand;
	double rate = predicted->request_rate * tree_leaves(&scenario->tree);
	double warmup = turns * time * rate, measured = 0;

	/* Where nothing is evicted, it is enough that nearly every request has been made before. */
	if (isinf(time))
		warmup = scenario->policy == MODEL_KNAPSACK ? 0
							    : 100 * turns * (double)demand->objects;
	if (demand->kind == DEMAND_ONOFF) {
		double top_share =
			demand_weight(demand, 0) / (demand->mean_volume * (double)demand->objects);

		measured = fmax(LEAST_CYCLES, CYCLES_PER_TOP_SHARE * top_share) *
			   (demand->on_time + demand->off_time) * rate;
	}
	return (struct simulation){
		.warmup_requests =
			(uint64_t)fmin(fmax(warmup, LEAST_WARMUP_REQUESTS), MOST_WARMUP_REQUESTS),
		.warmup_is_short = warmup > MOST_WARMUP_REQUESTS,
		.requests = (uint64_t)fmin(fmax(measured, LEAST_MEASURED_REQUESTS),
					   MOST_MEASURED_REQUESTS),
		.seed = POLICY_DEFAULT_SEED,
	};
}
