/*
 * `ancr-sim paper on-off`: Garetto, Leonardi and Traverso, "Efficient analysis of caching
 * strategies under dynamic content popularity". Its results are plots without tables, so the values
 * beside ours are those that its text states.
 */
#include <errno.h>
#include <math.h>

#include "bench/sim/commands.h"
#include "bench/sim/paper/on_off_figure.h"

#define OFF_PER_ON 9
#define OBJECTS_PER_DAY_ON 500000
#define TREE_OBJECTS 10000000
#define TREE_Q 0.25
#define MIX_PARETO 2.5
#define MIX_CYCLE_DAYS 10000 /* ON and OFF, in every class. The paper does not state it. */

enum figure_number {
	FIG_4,
	FIG_5,
	FIG_6,
	FIG_7,
	FIG_9,
	FIG_10,
	FIG_11,
	FIG_12,
	FIGURES
};

/* The traffic of Table I: its three scenarios, and the first with some classes kept out. */
enum mix_name {
	MIX_1,
	MIX_2,
	MIX_3,
	MIX_BAR_0,
	MIX_BAR_0_5,
	MIXES
};

static const struct {
	double life_days, mean_volume, objects;
} classes[] = {
	{1000, 1.6, 4e9}, {2, 83.33, 2.5e6}, {7, 75, 3e6},
	{30, 66.66, 3e6}, {100, 50, 3.5e6},  {1000, 50, 15e6},
};

/* A bit for each class. */
static const struct {
	unsigned absent, barred;
} mixes[MIXES] = {
	[MIX_2] = {.absent = 1 << 1},
	[MIX_3] = {.absent = 1 << 1 | 1 << 2},
	[MIX_BAR_0] = {.barred = 1 << 0},
	[MIX_BAR_0_5] = {.barred = 1 << 0 | 1 << 5},
};

#define CLASS_0_MOST_VOLUME 10

static struct demand onoff(double objects, double on_days, double mean_volume, double pareto)
{
	return (struct demand){
		.kind = DEMAND_ONOFF,
		.objects = (uint64_t)objects,
		.on_time = on_days,
		.off_time = OFF_PER_ON * on_days,
		.mean_volume = mean_volume,
		.pareto = pareto,
	};
}

static int build_mix(struct catalogue *mix, enum mix_name name)
{
	for (unsigned class = 0; class < ARRAY_SIZE(classes); class ++) {
		struct demand demand = onoff(classes[class].objects, classes[class].life_days,
					     classes[class].mean_volume, MIX_PARETO);
		size_t first = mix->count;

		demand.off_time = MIX_CYCLE_DAYS - demand.on_time;
		if (mixes[name].absent >> class & 1)
			continue;
		if (catalogue_add(mix, &demand))
			return -ENOMEM;
		for (struct group *group = mix->groups + first; group < mix->groups + mix->count;
		     group++) {
			group->barred = mixes[name].barred >> class & 1;
			if (!class)
				group->on_rate =
					fmin(group->on_rate, CLASS_0_MOST_VOLUME / demand.on_time);
		}
	}
	return 0;
}

static struct figure_curve single(const char *name, enum model_policy policy, double on_days,
				  double pareto)
{
	struct figure_curve curve = {.name = name, .scenario = SCENARIO_DEFAULTS};

	curve.scenario.demand = onoff(OBJECTS_PER_DAY_ON * on_days, on_days, 10, pareto);
	curve.scenario.policy = policy;
	curve.scenario.q = policy == MODEL_Q_LRU ? 0.1 : 1;
	return curve;
}

/* The binary tree of 15 caches. */
static struct figure_curve tree(const char *name, enum model_policy policy, double size_factor,
				const struct catalogue *mix)
{
	struct figure_curve curve = single(name, policy, 7, 2);

	curve.scenario.demand.objects = TREE_OBJECTS;
	curve.scenario.q = policy == MODEL_Q_LRU ? TREE_Q : 1;
	curve.scenario.tree = (struct tree){.levels = 4, .fanout = 2, .size_factor = size_factor};
	curve.mix = mix;
	return curve;
}

/* The paper does not state the sizes in this tree. With equal caches the gap is half as wide. */
static struct figure_curve tree_with_periods(const char *name, bool unsynchronised)
{
	struct figure_curve curve = single(name, MODEL_LRU, 7, 2.5);

	curve.scenario.tree = (struct tree){.levels = 4, .fanout = 2, .size_factor = 2};
	curve.unsynchronised = unsynchronised;
	return curve;
}

static void describe_single_caches(struct figure *figures)
{
	figures[FIG_5] = (struct figure){
		"Fig. 5: LRU, by the length of an ON period",
		{1e4, 3e4, 1e5, 3e5},
		{single("2 days", MODEL_LRU, 2, 2), single("7 days", MODEL_LRU, 7, 2),
		 single("30 days", MODEL_LRU, 30, 2), single("300 days", MODEL_LRU, 300, 2)},
	};
	figures[FIG_6] = (struct figure){
		"Fig. 6: LRU, by the Pareto exponent",
		{1e4, 3e4, 1e5, 3e5},
		{single("1.5", MODEL_LRU, 7, 1.5), single("2", MODEL_LRU, 7, 2),
		 single("2.5", MODEL_LRU, 7, 2.5), single("3", MODEL_LRU, 7, 3)},
	};
	figures[FIG_7] = (struct figure){
		"Fig. 7: four policies (q = 0.1)",
		{3e3, 2e4, 1e5, 5e5},
		{single("lru", MODEL_LRU, 7, 2), single("q-lru", MODEL_Q_LRU, 7, 2),
		 single("random", MODEL_RANDOM, 7, 2), single("2-lru", MODEL_2_LRU, 7, 2)},
	};
}

static void describe_trees(struct figure *figures, const struct catalogue *mix)
{
	figures[FIG_4] = (struct figure){
		"Fig. 4: an LRU tree, by how the leaves' ON periods relate",
		{2e3, 5e3, 1e4, 2e4},
		{tree_with_periods("synchronised", false), tree_with_periods("independent", true)},
	};
	figures[FIG_9] = (struct figure){
		"Fig. 9: a tree of equal caches (q = 0.25)",
		{1e4, 3e4, 1e5, 3e5},
		{tree("lru", MODEL_LRU, 1, NULL), tree("q-lru", MODEL_Q_LRU, 1, NULL),
		 tree("random", MODEL_RANDOM, 1, NULL)},
	};
	figures[FIG_10] = (struct figure){
		"Fig. 10: a tree of equal levels (q = 0.25)",
		{5e3, 1e4, 3e4, 6e4},
		{tree("lru", MODEL_LRU, 2, NULL), tree("q-lru", MODEL_Q_LRU, 2, NULL),
		 tree("random", MODEL_RANDOM, 2, NULL)},
	};
	figures[FIG_11] = (struct figure){
		"Fig. 11: a q-lru tree under three mixes of traffic",
		{2e3, 2e4, 2e5, 2e6},
		{tree("1, equal caches", MODEL_Q_LRU, 1, &mix[MIX_1]),
		 tree("2, equal caches", MODEL_Q_LRU, 1, &mix[MIX_2]),
		 tree("3, equal caches", MODEL_Q_LRU, 1, &mix[MIX_3]),
		 tree("1, big caches", MODEL_Q_LRU, 2, &mix[MIX_1]),
		 tree("2, big caches", MODEL_Q_LRU, 2, &mix[MIX_2]),
		 tree("3, big caches", MODEL_Q_LRU, 2, &mix[MIX_3])},
	};
	figures[FIG_12] = (struct figure){
		"Fig. 12: mix 1, with classes kept out of the tree",
		{2e3, 2e4, 2e5, 2e6},
		{tree("lru", MODEL_LRU, 1, &mix[MIX_1]),
		 tree("random", MODEL_RANDOM, 1, &mix[MIX_1]),
		 tree("q-lru", MODEL_Q_LRU, 1, &mix[MIX_1]),
		 tree("q-lru-0", MODEL_Q_LRU, 1, &mix[MIX_BAR_0]),
		 tree("q-lru-(0+5)", MODEL_Q_LRU, 1, &mix[MIX_BAR_0_5])},
	};
}

/* The size at which a curve reaches a hit ratio, by bisection between 1 and 10^8. */
static double size_for(const struct figure_curve *curve, double hit_ratio)
{
	double low = 1, high = 1e8;

	while (high > 1.01 * low) {
		double middle = sqrt(low * high);

		*(figure_predict(curve, middle) < hit_ratio ? &low : &high) = middle;
	}
	return high;
}

static double model_ratio(const struct figure *figure, size_t size, size_t curve, size_t other)
{
	return figure->curves[curve].points[size].model / figure->curves[other].points[size].model;
}

static void print_claims(struct paper *paper, const struct figure *figures)
{
	static const char *const headings[] = {"figure", "quantity", "paper", "ours", NULL};
	const struct figure_curve *periods = figures[FIG_4].curves, *bars = figures[FIG_12].curves;
	const struct {
		const char *figure, *quantity, *published;
		double ours;
	} claims[] = {
		{"4", "synchronised over independent, size 10000", "about 4",
		 periods[0].points[2].simulation / periods[1].points[2].simulation},
		{"5", "7 days over 30 days, size 30000", "roughly 4.3",
		 model_ratio(&figures[FIG_5], 1, 1, 2)},
		{"6", "exponent 2.5 over 3, size 100000", "near 1",
		 model_ratio(&figures[FIG_6], 2, 2, 3)},
		{"7", "2-lru over q-lru, small cache", "above 1",
		 model_ratio(&figures[FIG_7], 0, 3, 1)},
		{"7", "q-lru over lru, small cache", "above 1",
		 model_ratio(&figures[FIG_7], 0, 1, 0)},
		{"7", "2-lru over lru, large cache", "below 1",
		 model_ratio(&figures[FIG_7], 3, 3, 0)},
		{"7", "lru over random, size 100000", "just above 1",
		 model_ratio(&figures[FIG_7], 2, 0, 2)},
		{"9", "q-lru over lru, size 30000", "above 1",
		 model_ratio(&figures[FIG_9], 1, 1, 0)},
		{"9", "random over lru, size 30000", "above 1",
		 model_ratio(&figures[FIG_9], 1, 2, 0)},
		{"11", "hit ratio of mix 1, size 20000", "about 0.1",
		 figures[FIG_11].curves[0].points[1].model},
		{"11", "mix 1 over mix 3, size 20000", "about 2",
		 model_ratio(&figures[FIG_11], 1, 0, 2)},
		{"12", "size for a hit ratio of 0.1, q-lru over q-lru-(0+5)", "almost 10",
		 size_for(&bars[2], 0.1) / size_for(&bars[4], 0.1)},
	};

	paper_table(paper, "What the paper states", headings, 3);
	for (size_t i = 0; i < ARRAY_SIZE(claims); i++) {
		paper_text(paper, claims[i].figure);
		paper_text(paper, claims[i].quantity);
		paper_text(paper, claims[i].published);
		paper_number(paper, 2, claims[i].ours);
	}
	paper_table_end(
		paper,
		"The paper gives plots and no tables; these are the values and orders in its text.\n"
		"Its YouTube trace (Figs. 1 and 8) is not public, so all traffic here is generated.\n"
		"It leaves open the sizes in Fig. 4 (here each level has the same total) and the OFF\n"
		"periods in Figs. 11 and 12 (here ON and OFF add up to 10000 days in every class), and\n"
		"our values for those two figures depend on that choice.\n"
		"The simulations shrink catalogue and caches alike; - marks a cache that gets too small.");
}

static int run(const struct sim_args *args, struct error *error)
{
	struct catalogue mix[MIXES] = {0};
	struct figure figures[FIGURES];
	struct paper paper;
	int err = paper_start(&paper, args,
			      "The ON-OFF model of changing popularity (Garetto et al.)", error);

	if (err)
		return err;
	for (enum mix_name name = 0; !err && name < MIXES; name++)
		if (build_mix(&mix[name], name))
			err = error_set(error, -ENOMEM, "not enough memory for the model");
	describe_single_caches(figures);
	describe_trees(figures, mix);
	for (size_t i = 0; !err && i < FIGURES; i++)
		err = figure_run(&paper, &figures[i], error);
	if (!err)
		print_claims(&paper, figures);
	for (size_t i = 0; i < MIXES; i++)
		catalogue_free(&mix[i]);
	return paper_finish(&paper, err, error);
}

const struct sim_command paper_on_off_command = {
	.name = "on-off",
	.summary = "The ON-OFF paper's single caches and trees, modelled and simulated",
	.usage = "[OPTIONS]",
	.options = paper_options,
	.examples = "  ancr-sim paper on-off --plot on-off.svg\n",
	.run = run,
};
