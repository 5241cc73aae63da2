/*
 * `ancr-sim paper ancr`: the four tables of the ANCR paper, run again. Its latencies are printed
 * as 2^(5-j), but its stated range and its results both call for 5^(5-j), which is used here.
 */
#include <errno.h>
#include <math.h>
#include <stdlib.h>

#include "bench/sim/commands.h"
#include "bench/sim/replay.h"
#include "bench/sim/workload/workload.h"
#include "util/table.h"

#define TABLES 4
#define SIZES 4
#define RATIO_TOLERANCE 0.015
#define COST_TOLERANCE 0.1

static const uint32_t sizes[SIZES] = {5000, 10000, 20000, 40000};
static const double latencies[] = {625, 125, 25, 5, 1};

static const struct experiment {
	const char *title;
	const char *workload;
	bool has_costs; /* Then it measures the miss cost in millions, or else the miss ratio. */
} experiments[TABLES] = {
	{"miss ratio, TPC-C", "tpcc", false},
	{"miss ratio, Zipf(0.9)", "zipf", false},
	{"miss cost in millions, TPC-C, latencies 625,125,25,5,1", "tpcc", true},
	{"miss cost in millions, Zipf(0.9), latencies 625,125,25,5,1", "zipf", true},
};

// clang-format off
static const struct row {
	const char *policy;
	double published[TABLES][SIZES]; /* Zero for a policy that the paper lacks. */
} rows[] = {
	{"lru",        {{0.581, 0.407, 0.227, 0.079}, {0.497, 0.405, 0.301, 0.180},
			{9.0, 12.9, 14.6, 10.2},      {7.8, 12.7, 18.7, 22.5}}},
	{"lfu",        {{0.531, 0.353, 0.192, 0.063}, {0.469, 0.376, 0.274, 0.161},
			{8.4, 11.4, 12.5, 8.0},       {7.3, 11.8, 17.1, 20.2}}},
	{"lfu-clock",  {{0.531, 0.353, 0.192, 0.063}, {0.469, 0.376, 0.274, 0.161},
			{8.4, 11.4, 12.5, 8.0},       {7.3, 11.8, 17.1, 20.2}}},
	{"slru",       {{0.501, 0.343, 0.187, 0.065}, {0.434, 0.353, 0.262, 0.159},
			{8.0, 11.0, 12.2, 8.3},       {6.8, 11.0, 16.4, 20.0}}},
	{"arc",        {{0.482, 0.339, 0.199, 0.074}, {0.416, 0.343, 0.264, 0.169},
			{7.6, 10.9, 12.9, 9.5},       {6.5, 10.7, 16.5, 21.3}}},
	{"lrv",        {{0.428, 0.303, 0.174, 0.075}, {0.386, 0.309, 0.224, 0.142},
			{6.7, 9.7, 11.3, 9.8},        {6.0, 9.6, 13.9, 17.7}}},
	{"lnc-r-w3",   {{0.423, 0.290, 0.156, 0.057}, {0.391, 0.313, 0.227, 0.134},
			{6.5, 8.5, 7.7, 2.91},        {5.8, 9.2, 13.3, 12.7}}},
	{"lec",        {{0.441, 0.307, 0.161, 0.057}, {0.418, 0.329, 0.237, 0.139},
			{4.7, 5.2, 4.2, 1.96},        {4.9, 4.9, 8.6, 8.4}}},
	{"ancr-paper", {{0.421, 0.294, 0.157, 0.053}, {0.402, 0.321, 0.228, 0.136},
			{3.8, 4.0, 3.1, 1.29},        {4.5, 6.1, 5.9, 2.5}}},
	{"ancr",       {{0}}},
};
// clang-format on

#define ROWS ARRAY_SIZE(rows)

struct results {
	size_t table; /* From 0. */
	size_t size_count;
	double ours[ROWS][SIZES];
};

static int replay_column(const struct experiment *experiment, uint32_t blocks, uint64_t seed,
			 struct trial *trials, struct error *error)
{
	const struct workload_type *type = workload_type_find(experiment->workload);
	struct workload_settings settings = workload_defaults(type);
	struct replay_setup setup = {
		.block_bytes = settings.block_bytes,
		.seed = seed,
		.warmup_requests = WORKLOAD_WARMUP_PER_BLOCK * blocks,
		.costs = latencies,
		.cost_count = experiment->has_costs ? ARRAY_SIZE(latencies) : 0,
	};
	struct source *source;

	settings.seed = seed;
	settings.containers = (uint32_t)max_u64(setup.cost_count, 1);
	settings.requests = setup.warmup_requests + WORKLOAD_MEASURED_PER_BLOCK * blocks;
	for (size_t row = 0; row < ROWS; row++) {
		trials[row].type = policy_type_find(rows[row].policy);
		trials[row].capacity_blocks = blocks;
	}

	int err = workload_open(type, &settings, &source, error);

	if (err)
		return err;
	err = replay(&setup, source, trials, ROWS, error);
	source->close(source);
	return err;
}

static int measure_column(struct results *results, size_t size, uint64_t seed, struct error *error)
{
	const struct experiment *experiment = &experiments[results->table];
	struct trial *trials = calloc(ROWS, sizeof(*trials));

	if (!trials)
		return error_set(error, -ENOMEM, "out of memory");

	int err = replay_column(experiment, sizes[size], seed, trials, error);

	for (size_t row = 0; !err && row < ROWS; row++)
		results->ours[row][size] = experiment->has_costs
						   ? trials[row].miss_cost / 1e6
						   : replay_miss_ratio(trials[row].total);
	free(trials);
	return err;
}

static bool agrees(size_t table, double ours, double published)
{
	return fabs(ours - published) <=
	       (experiments[table].has_costs ? COST_TOLERANCE * published : RATIO_TOLERANCE);
}

static void add_cells(struct table *table, const struct results *results, size_t row, size_t size)
{
	int digits = experiments[results->table].has_costs ? 2 : 3;
	double ours = results->ours[row][size];
	double published = rows[row].published[results->table][size];

	table_cell(table, "%s%.*f",
		   !published || agrees(results->table, ours, published) ? "" : "*", digits, ours);
	if (published)
		table_cell(table, "(%.*f)", digits, published);
	else
		table_cell(table, "%s", "");
}

static void print_table(const struct results *results)
{
	struct table *table = table_create();

	printf("Table %zu: %s; caches of N blocks\n", results->table + 1,
	       experiments[results->table].title);
	table_text_column(table, "POLICY");
	for (size_t size = 0; size < results->size_count; size++) {
		char heading[16];

		snprintf(heading, sizeof(heading), "N=%u", sizes[size]);
		table_number_column(table, heading);
		table_text_column(table, "(paper)");
	}
	for (size_t row = 0; row < ROWS; row++) {
		table_cell(table, "%s", rows[row].policy);
		for (size_t size = 0; size < results->size_count; size++)
			add_cells(table, results, row, size);
	}
	table_finish(table, stdout);
	putchar('\n');
	fflush(stdout);
}

static json_t *cell_json(const struct results *results, size_t row, size_t size)
{
	bool has_costs = experiments[results->table].has_costs;
	double ours = results->ours[row][size];
	double published = rows[row].published[results->table][size];

	return json_pack("{si ss ss si sf so so}", "table", (int)results->table + 1, "measure",
			 has_costs ? "miss_cost_millions" : "miss_ratio", "policy",
			 rows[row].policy, "blocks", (int)sizes[size], "ours", ours, "paper",
			 published ? json_real(published) : json_null(), "agrees",
			 published ? json_boolean(agrees(results->table, ours, published))
				   : json_null());
}

static int add_json(json_t *cells, const struct results *results, struct error *error)
{
	for (size_t row = 0; row < ROWS; row++)
		for (size_t size = 0; size < results->size_count; size++)
			if (json_array_append_new(cells, cell_json(results, row, size)))
				return error_set(error, -ENOMEM, "out of memory");
	return 0;
}

static int paper_ancr_main(const struct sim_args *args, struct error *error)
{
	struct results results = {.size_count = sim_arg(args, "quick") ? 1 : SIZES};
	uint64_t seed = POLICY_DEFAULT_SEED, only_table = 0;
	bool wants_json = sim_arg(args, "json");
	json_t *cells = json_array();
	int err = sim_arg_count(args, "seed", 0, UINT64_MAX, &seed, error);

	if (!err)
		err = sim_arg_count(args, "table", 1, TABLES, &only_table, error);
	for (; !err && results.table < TABLES; results.table++) {
		if (only_table && only_table != results.table + 1)
			continue;
		for (size_t size = 0; !err && size < results.size_count; size++)
			err = measure_column(&results, size, seed, error);
		if (!err && wants_json)
			err = add_json(cells, &results, error);
		else if (!err)
			print_table(&results);
	}
	if (!err && wants_json)
		return sim_print_json(cells, error);
	if (!err)
		printf("* differs from the paper by over %g in a ratio or %g%% in a cost.\n"
		       "lfu and lfu-clock are two readings of the paper's LFU.\n"
		       "ancr-paper is the paper's ANCR; ancr is the default policy of ancrd.\n",
		       RATIO_TOLERANCE, 100 * COST_TOLERANCE);
	json_decref(cells);
	return err;
}

static const struct sim_option options[] = {
	{"table", "N", "only this table, 1 to 4"},
	{"quick", NULL, "only the smallest cache, which takes seconds"},
	{"seed", "S", "for the workloads and the policies (default 1)"},
	{"json", NULL, "print JSON instead of tables"},
	{0},
};

const struct sim_command paper_ancr_command = {
	.name = "ancr",
	.summary = "Tables 1 to 4 of the ANCR paper, its values beside ours",
	.usage = "[OPTIONS]",
	.options = options,
	.examples = "  ancr-sim paper ancr --table 3\n",
	.run = paper_ancr_main,
};
