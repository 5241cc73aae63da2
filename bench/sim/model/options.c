/* Reads a scenario from the command line, and refuses those for which there is no model. */
#include "bench/sim/model/options.h"

#include <errno.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "util/log.h"
#include "util/units.h"

#define MOST_OBJECTS 1000000000000
#define MOST_CHUNKS 1000000
#define MOST_SIZE 1e18
#define LEAST_REAL 1e-9
#define MOST_REAL 1e9

#define DEFAULT_Q 0.1
#define DEFAULT_MEDIAN_BYTES (32 * KIB)
#define DEFAULT_SPREAD 2

const struct sim_option model_options[] = {
	{"traffic", "KIND", "zipf (independent requests; the default) or onoff"},
	{"objects", "M", "objects in the catalogue"},
	{"alpha", "A", "zipf: object i is as popular as i^-A (default 0.8)"},
	{"on", "T", "onoff: the mean ON period, in any unit of time (default 7)"},
	{"off", "T", "onoff: the mean OFF period (default 63)"},
	{"mean-volume", "V", "onoff: the mean requests in an ON period, at each leaf (default 10)"},
	{"pareto", "B", "onoff: the exponent of the volumes' Pareto law, above 1 (default 2.5)"},
	{"chunks", "K", "chunks in each object (default 1)"},
	{"object-size", "SIZE",
	 "give objects log-normal sizes with this median (default 32k for qi-lru)"},
	{"size-spread", "S", "the standard deviation of the logarithm of those sizes (default 2)"},
	{"policy", "P", "one of the policies below (default lru)"},
	{"size", "C", "the cache, in objects or chunks; if objects have sizes, also like 4G"},
	{"q", "Q", "the probability of storing a miss; for qi-lru the least one (default 0.1)"},
	{"d", "D", "glru: the chunks that a request adds (default 1)"},
	{"growth", "G", "glru: an object's p-th request adds D * p^G chunks (default 0)"},
	{"levels", "L", "a tree of caches with L levels; C is the size of a leaf (default 1)"},
	{"fanout", "F", "children of each cache above the leaves (default 2)"},
	{"size-factor", "X", "a parent's size over a child's (default 1)"},
	{"copy", "HOW", "leave copies `everywhere` (the default) or `probabilistically`"},
	{"simulate", NULL, "also run the real policy on generated requests"},
	{"requests", "N", "requests to simulate after the warm-up (default 1 to 10 million)"},
	{"seed", "S", "the simulation's seed (default 1)"},
	{"json", NULL, "print JSON"},
	{0},
};

static int arg_unsigned(const struct sim_args *args, const char *name, uint32_t least,
			uint32_t most, uint32_t *value, struct error *error)
{
	uint64_t wide = *value;
	int err = sim_arg_count(args, name, least, most, &wide, error);

	*value = (uint32_t)wide;
	return err;
}

/* A sweep over policies or traffics can then pass the same options to each. */
static void note_unused(const struct sim_args *args, const char *name, const char *user)
{
	if (sim_arg(args, name))
		log_warning("--%s has no effect here; it is for %s", name, user);
}

static int parse_onoff(const struct sim_args *args, struct demand *demand, struct error *error)
{
	if (sim_arg_real(args, "on", LEAST_REAL, MOST_REAL, &demand->on_time, error) ||
	    sim_arg_real(args, "off", 0, MOST_REAL, &demand->off_time, error) ||
	    sim_arg_real(args, "mean-volume", LEAST_REAL, MOST_REAL, &demand->mean_volume, error) ||
	    sim_arg_real(args, "pareto", 0, MOST_REAL, &demand->pareto, error))
		return -EINVAL;
	if (demand->pareto < 1 + LEAST_REAL)
		return error_set(error, -EINVAL,
				 "--pareto must be above 1, or the volumes have no mean");
	if (demand->off_time < LEAST_REAL * demand->on_time)
		demand->off_time = 0;
	note_unused(args, "alpha", "--traffic zipf");
	return 0;
}

static int parse_demand(const struct sim_args *args, struct demand *demand, struct error *error)
{
	static const char *const onoff_only[] = {"on", "off", "mean-volume", "pareto"};
	const char *kind = sim_arg(args, "traffic");

	*demand = (struct demand){
		.alpha = 0.8, .on_time = 7, .off_time = 63, .mean_volume = 10, .pareto = 2.5};
	if (sim_arg_require(args, "objects", error) ||
	    sim_arg_count(args, "objects", 1, MOST_OBJECTS, &demand->objects, error))
		return -EINVAL;
	if (kind && (!strcasecmp(kind, "onoff") || !strcasecmp(kind, "on-off"))) {
		demand->kind = DEMAND_ONOFF;
		return parse_onoff(args, demand, error);
	}
	if (kind && strcasecmp(kind, "zipf") != 0)
		return error_set(error, -EINVAL, "--traffic: \"%s\" is neither zipf nor onoff",
				 kind);
	for (size_t i = 0; i < ARRAY_SIZE(onoff_only); i++)
		note_unused(args, onoff_only[i], "--traffic onoff");
	return sim_arg_real(args, "alpha", 0, 10, &demand->alpha, error);
}

static int parse_policy(const struct sim_args *args, enum model_policy *policy, struct error *error)
{
	const char *name = sim_arg(args, "policy");

	if (!name)
		return 0;
	for (*policy = 0; *policy < MODEL_POLICY_COUNT; ++*policy)
		if (!strcasecmp(model_policies[*policy].name, name))
			return 0;
	return error_set(
		error, -EINVAL,
		"--policy: there is no model of \"%s\"; `ancr-sim model --help` lists those that have one, and `ancr-sim run` simulates the rest",
		name);
}

static int parse_objects(const struct sim_args *args, struct scenario *scenario,
			 struct error *error)
{
	const char *median = sim_arg(args, "object-size");
	uint64_t median_bytes = DEFAULT_MEDIAN_BYTES;

	if (arg_unsigned(args, "chunks", 1, MOST_CHUNKS, &scenario->chunks, error))
		return -EINVAL;
	if (!median && !sim_arg(args, "size-spread") && scenario->policy != MODEL_QI_LRU &&
	    scenario->policy != MODEL_KNAPSACK)
		return 0;
	if (median && parse_size(median, &median_bytes, error)) {
		error_prefix(error, "--object-size");
		return -EINVAL;
	}
	if (!median_bytes || median_bytes > 1024 * GIB)
		return error_set(error, -EINVAL, "--object-size must be from 1 byte to 1 TiB");
	if (!model_policies[scenario->policy].takes_sizes)
		return error_set(error, -EINVAL, "the model of %s has no objects of varying size",
				 model_policies[scenario->policy].name);
	if (scenario->chunks > 1)
		return error_set(error, -EINVAL, "objects have either sizes or --chunks, not both");
	scenario->demand.median_bytes = (double)median_bytes;
	scenario->demand.spread = DEFAULT_SPREAD;
	return sim_arg_real(args, "size-spread", 0, 4, &scenario->demand.spread, error);
}

/* A bare number counts objects, of the mean size if they have sizes. */
static int parse_capacity(const struct sim_args *args, struct scenario *scenario,
			  struct error *error)
{
	uint64_t bytes;

	if (sim_arg_require(args, "size", error))
		return -EINVAL;
	if (!sim_arg_real(args, "size", 0, MOST_SIZE, &scenario->size, error)) {
		scenario->size =
			fmin(scenario->size * demand_mean_size(&scenario->demand), MOST_SIZE);
		return 0;
	}
	if (!scenario->demand.median_bytes)
		return -EINVAL;
	if (parse_size(sim_arg(args, "size"), &bytes, error)) {
		error_prefix(error, "--size");
		return -EINVAL;
	}
	scenario->size = (double)bytes;
	return 0;
}

static int parse_admission(const struct sim_args *args, struct scenario *scenario,
			   struct error *error)
{
	const char *copy = sim_arg(args, "copy");
	bool by_chance =
		copy && (!strcasecmp(copy, "probabilistically") || !strcasecmp(copy, "lcp"));
	double q = DEFAULT_Q;

	if (copy && !by_chance && strcasecmp(copy, "everywhere") != 0 &&
	    strcasecmp(copy, "lce") != 0)
		return error_set(error, -EINVAL,
				 "--copy: \"%s\" is neither everywhere nor probabilistically",
				 copy);
	if (by_chance &&
	    (!model_policies[scenario->policy].forms_trees || scenario->demand.median_bytes))
		return error_set(error, -EINVAL,
				 "--copy is for lru, q-lru and random, on objects without sizes");
	if (sim_arg_real(args, "q", LEAST_REAL, 1, &q, error) ||
	    arg_unsigned(args, "d", 1, MOST_CHUNKS, &scenario->step_chunks, error) ||
	    arg_unsigned(args, "growth", 0, 4, &scenario->growth, error))
		return -EINVAL;
	if (by_chance || scenario->policy == MODEL_Q_LRU || scenario->policy == MODEL_QI_LRU)
		scenario->q = q;
	else
		note_unused(args, "q", "q-lru, qi-lru and --copy probabilistically");
	if (scenario->policy != MODEL_GLRU) {
		note_unused(args, "d", "glru");
		note_unused(args, "growth", "glru");
	}
	return 0;
}

static int parse_tree(const struct sim_args *args, struct scenario *scenario, struct error *error)
{
	struct tree *tree = &scenario->tree;

	if (arg_unsigned(args, "levels", 1, TREE_MAX_LEVELS, &tree->levels, error) ||
	    arg_unsigned(args, "fanout", 1, 16, &tree->fanout, error) ||
	    sim_arg_real(args, "size-factor", 0.01, 100, &tree->size_factor, error))
		return -EINVAL;
	if (tree->levels == 1) {
		note_unused(args, "fanout", "--levels of 2 or more");
		note_unused(args, "size-factor", "--levels of 2 or more");
		return 0;
	}
	if (!model_policies[scenario->policy].forms_trees || scenario->demand.median_bytes)
		return error_set(
			error, -EINVAL,
			"trees are modelled for lru, q-lru and random, on objects without sizes");
	return 0;
}

int scenario_parse(const struct sim_args *args, struct scenario *scenario, struct error *error)
{
	*scenario = SCENARIO_DEFAULTS;
	if (parse_demand(args, &scenario->demand, error) ||
	    parse_policy(args, &scenario->policy, error) || parse_objects(args, scenario, error) ||
	    parse_capacity(args, scenario, error) || parse_admission(args, scenario, error) ||
	    parse_tree(args, scenario, error))
		return -EINVAL;
	return 0;
}
