/*
 * `ancr-sim paper glru`: Friedlander and Aggarwal, "Generalization of LRU cache replacement policy
 * with applications to video streaming". This file checks its approximation (Figures 1 and 2).
 */
#include "bench/sim/paper/glru.h"

#include <errno.h>
#include <math.h>

#include "bench/sim/commands.h"
#include "bench/sim/model/model.h"
#include "bench/sim/model/traffic.h"
#include "bench/sim/object/cache.h"

#define FILES 10000
#define CHUNKS 5
#define CACHE_CHUNKS 10000
#define WARMUP_REQUESTS 500000
#define REQUESTS 20000000 /* Enough for the file of rank 1000 to be requested 3000 times. */

static const struct {
	const char *name;
	uint32_t rank;
} watched[] = {{"rank 1", 1}, {"rank 100", 100}, {"rank 1000", 1000}};

#define WATCHED ARRAY_SIZE(watched)

struct study {
	struct scenario scenario;
	double total_weight;
	double lru_time, glru_time; /* Their eviction times. */
	/* The share of a watched file's requests that find each number of chunks. */
	double found[WATCHED][CHUNKS + 1];
};

/* The probability that at least `chunks` of a file are cached under gLRU (equation 5). */
static double at_least(const struct study *study, double eviction_time, double rank, int chunks)
{
	double rate = pow(rank, -study->scenario.demand.alpha) / study->total_weight;

	return chunks > CHUNKS ? 0 : pow(-expm1(-rate * eviction_time), chunks);
}

static double exactly(const struct study *study, size_t file, int chunks)
{
	return at_least(study, study->glru_time, watched[file].rank, chunks) -
	       at_least(study, study->glru_time, watched[file].rank, chunks + 1);
}

static int print_hit_ratios(struct paper *paper, struct study *study, struct error *error)
{
	static const char *const headings[] = {
		"policy",	   "model (hit ratio)",	   "simulation (hit ratio)",
		"any_chunk_model", "any_chunk_simulation", NULL};
	static const struct {
		const char *name;
		enum model_policy policy;
		uint32_t step_chunks, growth;
	} rows[] = {
		{"lru", MODEL_LRU, 1, 0},
		{"glru", MODEL_GLRU, 1, 0},
		{"glru, 2 chunks a request", MODEL_GLRU, 2, 0},
		{"glru, p chunks at request p", MODEL_GLRU, 1, 1},
	};
	struct outcome model[ARRAY_SIZE(rows)], simulated[ARRAY_SIZE(rows)];

	for (size_t i = 0; i < ARRAY_SIZE(rows); i++) {
		struct scenario scenario = study->scenario;
		struct simulation simulation = {.warmup_requests = WARMUP_REQUESTS,
						.requests = paper_requests(paper, REQUESTS / 10),
						.seed = paper->seed};

		scenario.policy = rows[i].policy;
		scenario.step_chunks = rows[i].step_chunks;
		scenario.growth = rows[i].growth;

		int err = model_predict(&scenario, &model[i], error)
				  ?: model_simulate(&scenario, &simulation, &simulated[i], error);

		if (err)
			return err;
	}
	study->lru_time = model[0].levels[0].eviction_time;
	study->glru_time = model[1].levels[0].eviction_time;
	paper_table(paper, "Fig. 1: 10000 files of 5 chunks, Zipf(0.8), a cache of 10000 chunks",
		    headings, 1);
	for (size_t i = 0; i < ARRAY_SIZE(rows); i++) {
		paper_text(paper, rows[i].name);
		paper_number(paper, 4, model[i].hit_ratio);
		paper_number(paper, 4, simulated[i].hit_ratio);
		paper_number(paper, 4, model[i].any_hit_ratio);
		paper_number(paper, 4, simulated[i].any_hit_ratio);
	}
	paper_table_end(
		paper,
		"The share of the chunks that the cache serves, and of the requests that find any.");
	return 0;
}

static void count_found(const struct paper *paper, struct study *study, struct traffic *traffic,
			struct object_cache *cache)
{
	uint64_t end = WARMUP_REQUESTS + paper_requests(paper, REQUESTS);
	double requests[WATCHED] = {0};

	for (uint64_t i = 0; i < end; i++) {
		uint32_t object = (uint32_t)traffic_next(traffic);
		uint64_t chunks = object_cache_request(cache, object, CHUNKS).length_bytes;

		for (size_t file = 0; i >= WARMUP_REQUESTS && file < WATCHED; file++) {
			if (object + 1 == watched[file].rank) {
				study->found[file][chunks]++;
				requests[file]++;
			}
		}
	}
	for (size_t file = 0; file < WATCHED; file++)
		for (int chunks = 0; chunks <= CHUNKS; chunks++)
			study->found[file][chunks] /= requests[file];
}

static int simulate_found(const struct paper *paper, struct study *study, struct error *error)
{
	struct object_cache *cache = object_cache_create(&(struct object_config){
		.policy = object_policy_find("glru"),
		.capacity_bytes = CACHE_CHUNKS,
		.max_objects = FILES,
		.chunk_bytes = 1,
		.step_chunks = 1,
	});
	struct traffic *traffic = traffic_open(&study->scenario.demand, paper->seed);
	int err = 0;

	if (cache && traffic)
		count_found(paper, study, traffic, cache);
	else
		err = error_set(error, -ENOMEM, "not enough memory for the simulation");
	traffic_close(traffic);
	object_cache_destroy(cache);
	return err;
}

static void print_found(struct paper *paper, const struct study *study)
{
	static const char *const headings[] = {"file",	   "source",   "0 chunks",
					       "1 chunk",  "2 chunks", "3 chunks",
					       "4 chunks", "5 chunks", NULL};
	double largest = 0;
	char note[128];

	paper_table(paper, "Fig. 2: the probability that a request finds so many chunks", headings,
		    2);
	for (size_t file = 0; file < WATCHED; file++) {
		paper_text(paper, watched[file].name);
		paper_text(paper, "model");
		for (int chunks = 0; chunks <= CHUNKS; chunks++)
			paper_number(paper, 3, exactly(study, file, chunks));
		paper_text(paper, watched[file].name);
		paper_text(paper, "simulation");
		for (int chunks = 0; chunks <= CHUNKS; chunks++) {
			double found = study->found[file][chunks];

			paper_number(paper, 3, found);
			largest = fmax(largest, fabs(found - exactly(study, file, chunks)));
		}
	}
	snprintf(note, sizeof(note), "The largest difference is %.3f; the paper's is 0.016.",
		 largest);
	paper_table_end(paper, note);
}

static void draw_by_rank(struct plot *plot, const struct study *study, const char *name,
			 double eviction_time, int chunks)
{
	plot_series(plot, name, PLOT_LINE);
	for (int step = 0; step <= 60; step++) {
		double rank = pow(FILES, step / 60.0);

		plot_point(plot, rank, at_least(study, eviction_time, rank, chunks));
	}
}

static void draw(struct plot *plot, const struct study *study)
{
	plot_panel(plot, "Fig. 1: what a request finds", "the file's rank", PLOT_LOG, "probability",
		   PLOT_LINEAR);
	draw_by_rank(plot, study, "lru", study->lru_time, 1);
	draw_by_rank(plot, study, "glru, any chunk", study->glru_time, 1);
	draw_by_rank(plot, study, "glru, all chunks", study->glru_time, CHUNKS);
	plot_panel(plot, "Fig. 2: the chunks that a request finds",
		   "chunks (lines: model; points: simulation)", PLOT_LINEAR, "probability",
		   PLOT_LINEAR);
	for (size_t file = 0; file < WATCHED; file++) {
		plot_series(plot, watched[file].name, PLOT_LINE);
		for (int chunks = 0; chunks <= CHUNKS; chunks++)
			plot_point(plot, chunks, exactly(study, file, chunks));
		plot_series(plot, watched[file].name, PLOT_POINTS);
		for (int chunks = 0; chunks <= CHUNKS; chunks++)
			plot_point(plot, chunks, study->found[file][chunks]);
	}
}

static int check_approximation(struct paper *paper, struct error *error)
{
	struct study study = {.scenario = SCENARIO_DEFAULTS};

	study.scenario.demand = (struct demand){.objects = FILES, .alpha = 0.8};
	study.scenario.chunks = CHUNKS;
	study.scenario.size = CACHE_CHUNKS;
	for (uint64_t file = 0; file < FILES; file++)
		study.total_weight += demand_weight(&study.scenario.demand, file);

	int err = print_hit_ratios(paper, &study, error) ?: simulate_found(paper, &study, error);

	if (err)
		return err;
	print_found(paper, &study);
	draw(paper->plot, &study);
	return 0;
}

static int run(const struct sim_args *args, struct error *error)
{
	struct paper paper;
	int err = paper_start(&paper, args, "gLRU (Friedlander and Aggarwal), on generated traffic",
			      error);

	if (err)
		return err;
	err = check_approximation(&paper, error) ?: glru_video_study(&paper, error);
	return paper_finish(&paper, err, error);
}

const struct sim_command paper_glru_command = {
	.name = "glru",
	.summary = "The gLRU paper's approximation and its video-on-demand study",
	.usage = "[OPTIONS]",
	.options = paper_options,
	.examples = "  ancr-sim paper glru --plot glru.svg\n",
	.run = run,
};
