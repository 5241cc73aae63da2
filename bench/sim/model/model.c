/* The table of policies that have a model, and the shape of a tree. */
#include "bench/sim/model/model.h"

#include <math.h>

const struct model_traits model_policies[MODEL_POLICY_COUNT] = {
	[MODEL_LRU] = {"lru", "evicts the least recently used object", .takes_sizes = true,
		       .forms_trees = true},
	[MODEL_Q_LRU] = {"q-lru", "LRU that stores a miss with probability Q", .takes_sizes = true,
			 .forms_trees = true},
	[MODEL_RANDOM] = {"random", "evicts at random", .forms_trees = true},
	[MODEL_2_LRU] = {"2-lru", "LRU that stores only what an LRU list of names remembers"},
	[MODEL_QI_LRU] = {"qi-lru", "LRU that favours what costs the disk most time per byte",
			  .takes_sizes = true},
	[MODEL_KNAPSACK] = {"knapsack", "the fixed contents that leave the least disk time",
			    .takes_sizes = true},
	[MODEL_GLRU] = {"glru", "LRU that stores D more chunks of an object at each request"},
};

uint32_t tree_leaves(const struct tree *tree)
{
	return (uint32_t)fmin(pow(tree->fanout, tree->levels - 1), UINT32_MAX);
}

double scenario_size_at(const struct scenario *scenario, unsigned level)
{
	return scenario->size * pow(scenario->tree.size_factor, level);
}
