/*
 * `ancr-sim paper qi-lru`: Neglia et al., "Access-time aware cache algorithms". Its Akamai traces
 * are not public. Two generated ones stand in: their sizes follow what the paper says of its own,
 * and their Zipf exponents are fitted so that LRU serves the published share of the requests.
 * Nothing is fitted to the results of SIZE or qi-LRU.
 */
#include <errno.h>
#include <math.h>

#include "bench/sim/commands.h"
#include "bench/sim/model/tally.h"
#include "bench/sim/model/traffic.h"
#include "bench/sim/object/cache.h"
#include "bench/sim/paper/paper.h"
#include "bench/sim/parallel.h"

#define RAM_BYTES 4e9
#define OBJECTS 2000000
#define WARMUP_REQUESTS 6000000
#define REQUESTS 4000000
#define OCTAVES 32

static const struct trace {
	const char *title;
	double median_bytes, spread;
	/* For lru, size and qi-lru. */
	struct {
		double ram_requests_percent, ram_terabytes, disk_terabytes, disk_change_percent;
	} published[3];
} traces[] = {
	/* The mean request is for 300 kB, and a fifth are for under 1 kB. */
	{"Table 3: like the 30-day trace, with 4 GB of RAM",
	 1.1e4,
	 2.75,
	 {{73.06, 509, 157, 0}, {76.38, 512, 154, -8.90}, {84.27, 489, 177, -23.27}}},
	/* The mean request is for 436 kB, and none is for under 1 kB. */
	{"Table 4: like the 5-day trace, with 4 GB of RAM",
	 1.17e5,
	 1.64,
	 {{79.61, 159, 23, 0}, {80.31, 160, 22, -2.74}, {84.72, 149, 33, -7.31}}},
};

/* The first three are the rows of the tables. Those from the third on make up Figure 8. */
static const struct {
	const char *policy;
	double q;
} contenders[] = {
	{"lru", 1},	 {"size", 1},	  {"qi-lru", 0.1},  {"qi-lru", 0.8},
	{"qi-lru", 0.4}, {"qi-lru", 0.2}, {"qi-lru", 0.05}, {"qi-lru", 0.02},
};

enum {
	LRU,
	SIZE,
	QI_LRU,
	CONTENDERS = ARRAY_SIZE(contenders)
};

struct result {
	struct outcome outcome;
	/* Disk seconds for each request, by the binary logarithm of an object's rank and size. */
	double disk_s_by_rank[OCTAVES], disk_s_by_size[OCTAVES];
};

struct study {
	struct parallel work;
	const struct paper *paper;
	struct scenario scenario;
	struct result results[CONTENDERS];
	atomic_bool failed;
};

static struct outcome predict(struct study *study, enum model_policy policy, double q)
{
	struct scenario scenario = study->scenario;
	struct outcome outcome = {0};
	struct error error;

	scenario.policy = policy;
	scenario.q = q;
	if (model_predict(&scenario, &outcome, &error))
		study->failed = true;
	return outcome;
}

static void fit_popularity(struct study *study, double lru_hit_ratio)
{
	double low = 0, high = 2;

	while (high - low > 1e-3) {
		double middle = study->scenario.demand.alpha = (low + high) / 2;

		*(predict(study, MODEL_LRU, 1).hit_ratio < lru_hit_ratio ? &low : &high) = middle;
	}
}

static void play(const struct study *study, struct traffic *traffic, struct object_cache *cache,
		 struct result *result)
{
	uint64_t warmup = paper_requests(study->paper, WARMUP_REQUESTS);
	uint64_t requests = paper_requests(study->paper, REQUESTS);
	double sizes[DEMAND_SIZE_CLASSES];
	struct tally tally = {0};

	for (unsigned i = 0; i < DEMAND_SIZE_CLASSES; i++)
		sizes[i] = demand_size(&study->scenario.demand, i);
	for (uint64_t i = 0; i < warmup + requests; i++) {
		uint32_t object = (uint32_t)traffic_next(traffic);
		double size = sizes[object % DEMAND_SIZE_CLASSES];
		bool hit = object_cache_request(cache, object, (uint64_t)size).length_bytes;
		double disk_s = hit ? 0 : disk_service_s(size) / (double)requests;

		if (i < warmup)
			continue;
		tally_add(&tally, 1, size, hit, hit);
		result->disk_s_by_rank[ilogb(object + 1)] += disk_s;
		result->disk_s_by_size[ilogb(size)] += disk_s;
	}
	tally_finish(&tally, &result->outcome);
}

static void simulate(struct parallel *work, size_t index)
{
	struct study *study = container_of(work, struct study, work);
	struct object_config config = {
		.policy = object_policy_find(contenders[index].policy),
		.capacity_bytes = (uint64_t)RAM_BYTES,
		.max_objects = OBJECTS,
		.seed = study->paper->seed,
		.q = contenders[index].q,
	};
	struct object_cache *cache = object_cache_create(&config);
	struct traffic *traffic = traffic_open(&study->scenario.demand, study->paper->seed);

	if (cache && traffic)
		play(study, traffic, cache, &study->results[index]);
	else
		study->failed = true;
	traffic_close(traffic);
	object_cache_destroy(cache);
}

static double saving_percent(const struct outcome *outcome, const struct outcome *lru)
{
	return 100 * (1 - outcome->disk_s / lru->disk_s);
}

/* `row` is that of the paper's table, or -1. */
static void print_row(struct paper *paper, const char *name, const struct outcome *outcome,
		      const struct outcome *lru, const struct trace *trace, int row)
{
	double requests = NAN, bytes = NAN, change = NAN;

	if (row >= 0) {
		double ram_terabytes = trace->published[row].ram_terabytes;

		requests = trace->published[row].ram_requests_percent;
		bytes = 100 * ram_terabytes /
			(ram_terabytes + trace->published[row].disk_terabytes);
		change = trace->published[row].disk_change_percent;
	}
	paper_text(paper, name);
	paper_number(paper, 1, 100 * outcome->hit_ratio);
	paper_number(paper, 1, requests);
	paper_number(paper, 1, 100 * outcome->byte_hit_ratio);
	paper_number(paper, 1, bytes);
	paper_number(paper, 2, 1e3 * outcome->disk_s);
	paper_number(paper, 1, 100 * (outcome->disk_s / lru->disk_s - 1));
	paper_number(paper, 1, change);
}

static void print_table(struct paper *paper, struct study *study, const struct trace *trace)
{
	static const char *const headings[] = {
		"policy",  "requests (%)",    "paper_requests (%)", "bytes (%)", "paper_bytes (%)",
		"disk_ms", "disk_change (%)", "paper_change (%)",   NULL,
	};
	const struct outcome *lru = &study->results[LRU].outcome;
	struct outcome model = predict(study, MODEL_QI_LRU, QI_LRU_LEAST_PROBABILITY);
	struct outcome optimum = predict(study, MODEL_KNAPSACK, 1);
	char note[512];

	paper_table(paper, trace->title, headings, 1);
	for (int row = LRU; row <= QI_LRU; row++)
		print_row(paper, contenders[row].policy, &study->results[row].outcome, lru, trace,
			  row);
	print_row(paper, "qi-lru, model", &model, lru, trace, -1);
	print_row(paper, "knapsack optimum", &optimum, lru, trace, -1);
	snprintf(
		note, sizeof(note),
		"Percent served from RAM; disk time per request, and its change from lru's in percent.\n"
		"The paper's trace is not public. Ours is generated: %d objects, log-normal sizes\n"
		"(median %.0f kB), and Zipf(%.2f), which is fitted to lru's share of the requests.",
		OBJECTS, trace->median_bytes / 1e3, study->scenario.demand.alpha);
	paper_table_end(paper, note);
}

static void draw_service_time(struct plot *plot)
{
	plot_panel(plot, "Fig. 2: the disk's time for each byte", "object size, in MB", PLOT_LINEAR,
		   "ms per MB", PLOT_LINEAR);
	plot_series(plot, "10,000 rpm", PLOT_LINE);
	for (int kilobytes = 200; kilobytes <= 10000; kilobytes += 20)
		plot_point(plot, kilobytes / 1e3,
			   disk_service_s(kilobytes * 1e3) * 1e6 / kilobytes);
}

static void draw_savings(struct plot *plot, const double *lru_s, const double *qi_lru_s)
{
	double sum_s = 0;

	plot_series(plot, "qi-lru", PLOT_LINE_POINTS);
	for (int octave = 0; octave < OCTAVES; octave++) {
		sum_s += lru_s[octave] - qi_lru_s[octave];
		if (lru_s[octave])
			plot_point(plot, ldexp(2, octave), 1e3 * sum_s);
	}
}

static void draw_where_it_gains(struct plot *plot, const struct result *results)
{
	plot_panel(plot, "Fig. 7: the saving over lru, by popularity", "objects up to this rank",
		   PLOT_LOG, "disk time saved per request, in ms", PLOT_LINEAR);
	draw_savings(plot, results[LRU].disk_s_by_rank, results[QI_LRU].disk_s_by_rank);
	plot_panel(plot, "Fig. 7: the saving over lru, by size", "objects up to this size",
		   PLOT_LOG_BYTES, "disk time saved per request, in ms", PLOT_LINEAR);
	draw_savings(plot, results[LRU].disk_s_by_size, results[QI_LRU].disk_s_by_size);
}

static void show_sensitivity(struct paper *paper, struct study *study)
{
	static const char *const headings[] = {"least_q", "model (%)", "simulation (%)", NULL};
	static const size_t falling_q[] = {3, 4, 5, QI_LRU, 6, 7};
	const char *title = "Fig. 8: qi-lru's saving of disk time over lru";
	struct outcome lru = predict(study, MODEL_LRU, 1), best = predict(study, MODEL_KNAPSACK, 1);
	double modelled[CONTENDERS], simulated[CONTENDERS];

	paper_table(paper, title, headings, 0);
	for (size_t row = 0; row < ARRAY_SIZE(falling_q); row++) {
		size_t i = falling_q[row];
		struct outcome model = predict(study, MODEL_QI_LRU, contenders[i].q);

		modelled[i] = saving_percent(&model, &lru);
		simulated[i] =
			saving_percent(&study->results[i].outcome, &study->results[LRU].outcome);
		paper_number(paper, 2, contenders[i].q);
		paper_number(paper, 1, modelled[i]);
		paper_number(paper, 1, simulated[i]);
	}
	paper_table_end(
		paper,
		"In percent, on the first traffic. The paper: over 20 for q from 0.02 to 0.4 on its\n"
		"trace, and ever more as q falls when requests are independent, as they are here.");

	plot_panel(paper->plot, title, "least q (line: model; points: simulation)", PLOT_LOG,
		   "percent", PLOT_LINEAR);
	for (size_t pass = 0; pass < 2; pass++) {
		plot_series(paper->plot, "qi-lru", pass ? PLOT_POINTS : PLOT_LINE);
		for (size_t i = QI_LRU; i < CONTENDERS; i++)
			plot_point(paper->plot, contenders[i].q, pass ? simulated[i] : modelled[i]);
	}
	plot_series(paper->plot, "knapsack optimum", PLOT_DASHED);
	for (size_t i = QI_LRU; i < CONTENDERS; i++)
		plot_point(paper->plot, contenders[i].q, saving_percent(&best, &lru));
}

static int run_study(struct paper *paper, const struct trace *trace, bool in_depth,
		     struct error *error)
{
	struct study study = {.paper = paper, .scenario = SCENARIO_DEFAULTS};

	study.scenario.size = RAM_BYTES;
	study.scenario.demand = (struct demand){
		.objects = OBJECTS, .median_bytes = trace->median_bytes, .spread = trace->spread};
	fit_popularity(&study, trace->published[LRU].ram_requests_percent / 100);
	parallel_run(&study.work, simulate, in_depth ? CONTENDERS : QI_LRU + 1);
	if (!study.failed)
		print_table(paper, &study, trace);
	if (!study.failed && in_depth) {
		draw_where_it_gains(paper->plot, study.results);
		show_sensitivity(paper, &study);
	}
	return study.failed ? error_set(error, -ENOMEM, "not enough memory for the simulations")
			    : 0;
}

static int run(const struct sim_args *args, struct error *error)
{
	struct paper paper;
	int err = paper_start(&paper, args, "qi-LRU (Neglia et al.), on generated traffic", error);

	if (err)
		return err;
	draw_service_time(paper.plot);
	for (size_t i = 0; !err && i < ARRAY_SIZE(traces); i++)
		err = run_study(&paper, &traces[i], i == 0, error);
	return paper_finish(&paper, err, error);
}

const struct sim_command paper_qi_lru_command = {
	.name = "qi-lru",
	.summary = "The qi-LRU paper's savings of disk time, on generated traffic",
	.usage = "[OPTIONS]",
	.options = paper_options,
	.examples = "  ancr-sim paper qi-lru --plot qi-lru.svg\n",
	.run = run,
};
