/* Runs the gLRU paper's grid of video-on-demand trials, and compares the policies trial by trial.
 */
#include <errno.h>
#include <gsl/gsl_sort_double.h>
#include <gsl/gsl_statistics_double.h>
#include <math.h>
#include <stdlib.h>

#include "bench/sim/paper/glru.h"
#include "bench/sim/paper/video.h"
#include "bench/sim/parallel.h"

/* gLRU needs a request for every chunk that it gains, so it settles slowly. */
#define WARMUP_REQUESTS 1500000
#define REQUESTS 20000

enum grid_name {
	GLRU,
	LRU,
	SEGLRU,
	ADAPTSIZE,
	GLRU_POSITIVE,
	LRU_POSITIVE,
	GLRU_NEGATIVE,
	LRU_NEGATIVE,
	GRIDS,
};

static const struct video_setup setups[GRIDS] = {
	[GLRU] = {.policy = "glru"},
	[LRU] = {.policy = "lru"},
	[SEGLRU] = {.policy = "seglru"},
	[ADAPTSIZE] = {.policy = "adaptsize"},
	[GLRU_POSITIVE] = {.policy = "glru", .order = VIDEO_LONGEST_FIRST},
	[LRU_POSITIVE] = {.policy = "lru", .order = VIDEO_LONGEST_FIRST},
	[GLRU_NEGATIVE] = {.policy = "glru", .order = VIDEO_SHORTEST_FIRST},
	[LRU_NEGATIVE] = {.policy = "lru", .order = VIDEO_SHORTEST_FIRST},
};

static const char *const measure_names[VIDEO_MEASURES] = {
	"pc: chunks cached", "pm: nothing cached", "Tw: download time",
	"Td: stall time",    "pd: videos stalled",
};

/* Counts of trials, and then improvements in percent. */
enum {
	WORSE,
	BETTER,
	WORST,
	BEST,
	MEDIAN,
	STATISTICS
};

static const struct comparison {
	const char *title;
	enum grid_name rival;
	double published[VIDEO_MEASURES][STATISTICS];
	const char *note;
} comparisons[] = {
	{"Table II: glru against lru, in 384 trials",
	 LRU,
	 {{0, 384, 7.3, 51.9, 31.9},
	  {0, 384, 78.4, 91.0, 84.9},
	  {0, 384, 11.0, 44.0, 30.8},
	  {0, 237, 0, 118.7, 32.0},
	  {0, 240, 0, 128.4, 19.7}},
	 "The trials in which glru is worse and better, and its improvement in percent."},
	{"Table III: glru against seglru",
	 SEGLRU,
	 {{3, 45, -71, 231, 1.79},
	  {3, 43, -119, 89.6, 53.7},
	  {3, 45, -140, 97.6, 72.8},
	  {2, 46, 0, 99.8, 78.2},
	  {3, 45, 17.5, 97.9, 52.2}},
	 NULL},
	{"Table IV: glru against adaptsize",
	 ADAPTSIZE,
	 {{21, 27, -1.49, 41.9, 0.16},
	  {0, 48, 23.3, 95.1, 68.4},
	  {0, 48, 72.4, 99.4, 96.1},
	  {3, 45, -28.3, 95.1, 35.0},
	  {12, 36, -353, 97.3, 9.57}},
	 "Tables III and IV: the paper has 48 trials on two MSR Cambridge traces, which do not come\n"
	 "with this program, and does not state its server's speed. Ours are the 384 generated trials.\n"
	 "On generated traffic of its own the paper found glru well behind seglru; we do not."},
};

/* A mean relative difference between two grids. NAN where our copy of the paper is illegible. */
static const struct contrast {
	const char *name;
	enum grid_name grid, base;
	double published[VIDEO_MEASURES];
} contrasts[] = {
	{"V: glru, positive over negative",
	 GLRU_POSITIVE,
	 GLRU_NEGATIVE,
	 {NAN, 4.03, 9.52, 4.99, 2.42}},
	{"V: lru, positive over negative",
	 LRU_POSITIVE,
	 LRU_NEGATIVE,
	 {NAN, 2.16, 8.02, 4.28, 1.37}},
	{"VI: positive, glru over lru",
	 GLRU_POSITIVE,
	 LRU_POSITIVE,
	 {0.42, NAN, -0.10, -0.14, -0.16}},
	{"VI: negative, glru over lru",
	 GLRU_NEGATIVE,
	 LRU_NEGATIVE,
	 {0.21, NAN, -0.2, -0.69, -0.46}},
};

struct study {
	struct parallel work;
	const struct paper *paper;
	struct video_trial trials[GRIDS][VIDEO_TRIALS];
	atomic_bool failed;
};

static void run_one(struct parallel *work, size_t index)
{
	struct study *study = container_of(work, struct study, work);
	struct video_setup setup = setups[index / VIDEO_RUNS];
	unsigned run = index % VIDEO_RUNS;

	setup.seed = study->paper->seed;
	setup.warmup_requests = paper_requests(study->paper, WARMUP_REQUESTS);
	setup.requests = paper_requests(study->paper, REQUESTS);
	if (video_run(&setup, run, &study->trials[index / VIDEO_RUNS][run * VIDEO_TRIALS_PER_RUN]))
		study->failed = true;
}

/* (grid - base) / base for each trial in which that has a value. Returns how many do. */
static size_t differences(const struct study *study, enum grid_name grid, enum grid_name base,
			  size_t measure, double *values)
{
	size_t count = 0;

	for (size_t i = 0; i < VIDEO_TRIALS; i++) {
		double own = study->trials[grid][i].measures[measure];
		double other = study->trials[base][i].measures[measure];

		if (other || !own)
			values[count++] = other ? own / other - 1 : 0;
	}
	return count;
}

/* gLRU's improvements over a rival, in percent and in rising order. Returns how many there are. */
static size_t improvements(const struct study *study, enum grid_name rival, size_t measure,
			   double *values)
{
	size_t count = differences(study, GLRU, rival, measure, values);

	for (size_t i = 0; i < count; i++)
		values[i] = measure == VIDEO_CACHED_SHARE ? 100 * values[i] : 0 - 100 * values[i];
	gsl_sort(values, 1, count);
	return count;
}

static void summarise(const struct study *study, enum grid_name rival, size_t measure,
		      double *statistics)
{
	double values[VIDEO_TRIALS];
	size_t count = improvements(study, rival, measure, values);

	/* Those left out are trials in which the rival never stalls and gLRU does. */
	statistics[WORSE] = (double)(VIDEO_TRIALS - count);
	statistics[BETTER] = 0;
	for (size_t i = 0; i < count; i++) {
		statistics[WORSE] += values[i] < 0;
		statistics[BETTER] += values[i] > 0;
	}
	statistics[WORST] = count ? values[0] : NAN;
	statistics[BEST] = count ? values[count - 1] : NAN;
	statistics[MEDIAN] = count ? gsl_stats_median_from_sorted_data(values, 1, count) : NAN;
}

static void print_comparison(struct paper *paper, const struct study *study,
			     const struct comparison *comparison)
{
	static const char *const headings[] = {"measure",	  "source",    "worse (trials)",
					       "better (trials)", "worst (%)", "best (%)",
					       "median (%)",	  NULL};

	paper_table(paper, comparison->title, headings, 2);
	for (size_t measure = 0; measure < VIDEO_MEASURES; measure++) {
		double ours[STATISTICS];

		summarise(study, comparison->rival, measure, ours);
		for (int published = 0; published < 2; published++) {
			const double *row = published ? comparison->published[measure] : ours;

			paper_text(paper, measure_names[measure]);
			paper_text(paper, published ? "paper" : "ours");
			for (size_t i = 0; i < STATISTICS; i++)
				paper_number(paper, i < WORST ? 0 : 1, row[i]);
		}
	}
	paper_table_end(paper, comparison->note);
}

static void print_contrasts(struct paper *paper, const struct study *study)
{
	static const char *const headings[] = {"table", "source", "pc", "pm",
					       "tw",	"td",	  "pd", NULL};

	paper_table(paper, "Tables V and VI: length and popularity in correlation", headings, 2);
	for (const struct contrast *row = contrasts; row < contrasts + ARRAY_SIZE(contrasts);
	     row++) {
		paper_text(paper, row->name);
		paper_text(paper, "ours");
		for (size_t measure = 0; measure < VIDEO_MEASURES; measure++) {
			double values[VIDEO_TRIALS];
			size_t count = differences(study, row->grid, row->base, measure, values);

			paper_number(paper, 2, gsl_stats_mean(values, 1, count));
		}
		paper_text(paper, row->name);
		paper_text(paper, "paper");
		for (size_t measure = 0; measure < VIDEO_MEASURES; measure++)
			paper_number(paper, 2, row->published[measure]);
	}
	paper_table_end(paper,
			"The mean of (first - second) / second over the trials, as a ratio.");
}

static void draw_improvements(struct plot *plot, const struct study *study)
{
	plot_panel(plot, "Fig. 3: glru's improvement over lru", "the 384 trials, worst to best",
		   PLOT_LINEAR, "percent", PLOT_LINEAR);
	for (size_t measure = 0; measure < VIDEO_MEASURES; measure++) {
		double values[VIDEO_TRIALS];
		size_t count = improvements(study, LRU, measure, values);

		plot_series(plot, measure_names[measure], PLOT_LINE);
		for (size_t i = 0; i < count; i++)
			plot_point(plot, (double)i + 1, values[i]);
	}
}

int glru_video_study(struct paper *paper, struct error *error)
{
	struct study *study = calloc(1, sizeof(*study));

	if (study) {
		study->paper = paper;
		parallel_run(&study->work, run_one, GRIDS * VIDEO_RUNS);
	}
	if (!study || study->failed) {
		free(study);
		return error_set(error, -ENOMEM, "not enough memory for the simulations");
	}
	for (size_t i = 0; i < ARRAY_SIZE(comparisons); i++)
		print_comparison(paper, study, &comparisons[i]);
	print_contrasts(paper, study);
	draw_improvements(paper->plot, study);
	free(study);
	return 0;
}
