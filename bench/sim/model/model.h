/* A scenario, which is some caches under a demand, and the two ways to learn its outcome. */
#pragma once

#include "bench/sim/model/catalogue.h"
#include "util/error.h"

enum model_policy {
	MODEL_LRU,
	MODEL_Q_LRU,
	MODEL_RANDOM,
	MODEL_2_LRU,
	MODEL_QI_LRU,
	MODEL_KNAPSACK, /* The fixed contents that spare the disk most. */
	MODEL_GLRU,
	MODEL_POLICY_COUNT,
};

struct model_traits {
	const char *name;
	const char *summary;
	bool takes_sizes; /* Can be given objects that differ in size. */
	bool forms_trees;
};

extern const struct model_traits model_policies[MODEL_POLICY_COUNT];

#define TREE_MAX_LEVELS 8

/* The leaves are level 0. Requests come to them alike, and a miss goes on to the parent. */
struct tree {
	unsigned levels;
	unsigned fanout;
	double size_factor; /* A parent's size over a child's. */
};

struct scenario {
	struct demand demand; /* At each leaf. */
	uint32_t chunks;      /* Of each object. 1 if they have sizes. */
	enum model_policy policy;
	double size; /* Of a leaf: bytes if the objects have sizes, or else chunks. */
	double q;    /* The probability that a miss is stored; the least such for qi-lru. */
	/* gLRU: the p-th request since an object was absent adds step * p^growth chunks. */
	uint32_t step_chunks;
	uint32_t growth;
	struct tree tree;
};

/* One LRU cache. The caller adds the demand and the size. */
#define SCENARIO_DEFAULTS                                                                          \
	((struct scenario){.chunks = 1, .q = 1, .step_chunks = 1, .tree = {1, 2, 1}})

struct outcome {
	double hit_ratio;      /* The share of all chunks, or requests, that some cache serves. */
	double any_hit_ratio;  /* The share of requests that find at least one chunk. */
	double byte_hit_ratio; /* This and the next need objects with sizes. */
	double disk_s;	       /* The disk's service time, for each request. */
	struct {
		double hit_ratio; /* Among the requests that get this far. */
		/* Predictions only. INFINITY if nothing is ever evicted. */
		double eviction_time;
	} levels[TREE_MAX_LEVELS];
	double request_rate; /* Predictions only: at a leaf, for each unit of time. */
};

uint32_t tree_leaves(const struct tree *tree);
double scenario_size_at(const struct scenario *scenario, unsigned level);

/* Che's approximation. Fails only for want of memory. */
int model_predict(const struct scenario *scenario, struct outcome *outcome, struct error *error);

/* The same, with a catalogue in place of the scenario's demand: a mix of several, perhaps. */
int model_predict_for(const struct scenario *scenario, const struct catalogue *catalogue,
		      struct outcome *outcome, struct error *error);

#define SIMULATION_MAX_OBJECTS 10000000

struct simulation {
	uint64_t warmup_requests;
	bool warmup_is_short; /* The caches need longer than that to settle. */
	uint64_t requests;
	uint64_t seed;
	bool unsynchronised; /* An object's ON periods differ from leaf to leaf. */
};

/* Long enough for the predicted eviction times, within a bound of some seconds. */
struct simulation simulation_plan(const struct scenario *scenario, const struct outcome *predicted);

/* Run the real policies on generated requests. -EINVAL if the scenario is too large for that. */
int model_simulate(const struct scenario *scenario, const struct simulation *simulation,
		   struct outcome *outcome, struct error *error);
