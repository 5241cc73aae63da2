/* ancr-sim model: one scenario's prediction, with the simulation beside it if that is asked for. */
#include <errno.h>
#include <inttypes.h>
#include <math.h>

#include "bench/sim/commands.h"
#include "bench/sim/model/options.h"
#include "util/log.h"
#include "util/table.h"
#include "util/units.h"

struct answer {
	struct scenario scenario;
	struct outcome predicted;
	struct outcome optimum; /* If the objects have sizes. */
	bool was_simulated;
	struct outcome simulated;
};

/* JSON has no infinity. */
static json_t *time_json(double time)
{
	return isinf(time) ? json_null() : json_real(time);
}

static json_t *levels_json(const struct scenario *scenario, const struct outcome *outcome,
			   bool with_times)
{
	json_t *levels = json_array();

	for (unsigned i = 0; i < scenario->tree.levels; i++)
		json_array_append_new(
			levels,
			json_pack("{s:f, s:f, s:o*}", "size", scenario_size_at(scenario, i),
				  "hit_ratio", outcome->levels[i].hit_ratio, "eviction_time",
				  with_times ? time_json(outcome->levels[i].eviction_time) : NULL));
	return levels;
}

static json_t *outcome_json(const struct scenario *scenario, const struct outcome *outcome,
			    bool with_times)
{
	json_t *json = json_pack("{s:f}", "hit_ratio", outcome->hit_ratio);

	if (with_times)
		json_object_set_new(json, "eviction_time",
				    time_json(outcome->levels[0].eviction_time));
	if (scenario->chunks > 1)
		json_object_set_new(json, "any_chunk_hit_ratio", json_real(outcome->any_hit_ratio));
	if (scenario->demand.median_bytes) {
		json_object_set_new(json, "byte_hit_ratio", json_real(outcome->byte_hit_ratio));
		json_object_set_new(json, "disk_time_us", json_real(outcome->disk_s * 1e6));
	}
	if (scenario->tree.levels > 1)
		json_object_set_new(json, "levels", levels_json(scenario, outcome, with_times));
	return json;
}

static json_t *answer_json(const struct answer *answer)
{
	const struct scenario *scenario = &answer->scenario;
	json_t *json = outcome_json(scenario, &answer->predicted, true);

	json_object_set_new(json, "policy", json_string(model_policies[scenario->policy].name));
	if (scenario->demand.median_bytes) {
		json_object_set_new(json, "cache_bytes", json_integer((json_int_t)scenario->size));
		json_object_set_new(json, "optimum",
				    outcome_json(scenario, &answer->optimum, false));
	}
	if (answer->was_simulated)
		json_object_set_new(json, "simulation",
				    outcome_json(scenario, &answer->simulated, false));
	return json;
}

static void add_eviction_time(struct table *table, double time)
{
	if (isinf(time))
		table_cell(table, "never");
	else
		table_cell(table, "%.6g", time);
}

static void add_outcome(struct table *table, const struct scenario *scenario, const char *source,
			const struct outcome *outcome)
{
	table_cell(table, "%s", source);
	table_cell(table, "%.4f", outcome->hit_ratio);
	if (scenario->chunks > 1)
		table_cell(table, "%.4f", outcome->any_hit_ratio);
	if (scenario->demand.median_bytes) {
		table_cell(table, "%.4f", outcome->byte_hit_ratio);
		table_cell(table, "%s", format_duration((uint64_t)(outcome->disk_s * 1e9)).text);
	}
}

static void print_outcomes(const struct answer *answer)
{
	const struct scenario *scenario = &answer->scenario;
	struct table *table = table_create();

	table_text_column(table, model_policies[scenario->policy].name);
	table_number_column(table, "HIT RATIO");
	if (scenario->chunks > 1)
		table_number_column(table, "ANY-CHUNK HIT RATIO");
	if (scenario->demand.median_bytes) {
		table_number_column(table, "BYTE HIT RATIO");
		table_number_column(table, "DISK TIME PER REQUEST");
	}
	add_outcome(table, scenario, "model", &answer->predicted);
	if (answer->was_simulated)
		add_outcome(table, scenario, "simulation", &answer->simulated);
	if (scenario->demand.median_bytes)
		add_outcome(table, scenario, "optimum", &answer->optimum);
	table_finish(table, stdout);
}

static void print_levels(const struct answer *answer)
{
	struct table *table = table_create();

	table_text_column(table, "LEVEL");
	table_number_column(table, "SIZE (objects)");
	table_number_column(table, answer->scenario.demand.kind == DEMAND_ZIPF
					   ? "EVICTION TIME (requests)"
					   : "EVICTION TIME (as --on)");
	table_number_column(table, "HIT RATIO");
	if (answer->was_simulated)
		table_number_column(table, "SIMULATED HIT RATIO");
	for (unsigned i = 0; i < answer->scenario.tree.levels; i++) {
		table_cell(table, "%u%s", i + 1, i ? "" : " (leaves)");
		table_cell(table, "%.0f", scenario_size_at(&answer->scenario, i));
		add_eviction_time(table, answer->predicted.levels[i].eviction_time);
		table_cell(table, "%.4f", answer->predicted.levels[i].hit_ratio);
		if (answer->was_simulated)
			table_cell(table, "%.4f", answer->simulated.levels[i].hit_ratio);
	}
	table_finish(table, stdout);
}

static void print_answer(const struct answer *answer)
{
	const struct scenario *scenario = &answer->scenario;
	double time = answer->predicted.levels[0].eviction_time;

	print_outcomes(answer);
	putchar('\n');
	if (scenario->demand.median_bytes)
		printf("The cache has %s, and the mean object %s.\n",
		       format_size((uint64_t)scenario->size).text,
		       format_size((uint64_t)demand_mean_size(&scenario->demand)).text);
	if (scenario->tree.levels > 1)
		print_levels(answer);
	else if (isinf(time))
		puts("Nothing is ever evicted.");
	else
		printf("The eviction time is %.6g %s.\n", time,
		       scenario->demand.kind == DEMAND_ZIPF ? "requests" : "in the unit of --on");
}

static int simulate(const struct sim_args *args, struct answer *answer, struct error *error)
{
	struct simulation simulation = simulation_plan(&answer->scenario, &answer->predicted);

	if (sim_arg_count(args, "requests", 1, 10000000000, &simulation.requests, error) ||
	    sim_arg_count(args, "seed", 0, UINT64_MAX, &simulation.seed, error))
		return -EINVAL;
	answer->was_simulated = sim_arg(args, "simulate") || sim_arg(args, "requests");
	if (!answer->was_simulated)
		return 0;

	int err = model_simulate(&answer->scenario, &simulation, &answer->simulated, error);

	if (!err && simulation.warmup_is_short)
		log_warning("the warm-up stops at %" PRIu64
			    " requests, so the simulated cache may not have settled",
			    simulation.warmup_requests);
	return err;
}

static int run(const struct sim_args *args, struct error *error)
{
	struct answer answer = {0};
	int err = scenario_parse(args, &answer.scenario, error);

	if (!err)
		err = model_predict(&answer.scenario, &answer.predicted, error);
	if (!err && answer.scenario.demand.median_bytes) {
		struct scenario best = answer.scenario;

		best.policy = MODEL_KNAPSACK;
		err = model_predict(&best, &answer.optimum, error);
	}
	if (!err)
		err = simulate(args, &answer, error);
	if (err)
		return err;
	if (sim_arg(args, "json"))
		return sim_print_json(answer_json(&answer), error);
	print_answer(&answer);
	return 0;
}

static void print_policies(void)
{
	puts("\nPolicies:");
	for (size_t i = 0; i < MODEL_POLICY_COUNT; i++)
		printf("  %-10s %s\n", model_policies[i].name, model_policies[i].summary);
}

const struct sim_command model_command = {
	.name = "model",
	.summary = "Predict a cache's hit ratio with Che's approximation",
	.usage = "--objects M --size C [OPTIONS]",
	.options = model_options,
	.print_notes = print_policies,
	.examples =
		"  ancr-sim model --traffic zipf --objects 100000 --alpha 0.9 --policy 2-lru --size 5000\n"
		"  ancr-sim model --objects 10000 --chunks 5 --policy glru --size 10000 --simulate\n"
		"  ancr-sim model --objects 1000000 --policy qi-lru --object-size 32k --size 4G\n"
		"  ancr-sim model --traffic onoff --objects 140000 --size 500 --levels 4 --copy probabilistically\n",
	.run = run,
};
