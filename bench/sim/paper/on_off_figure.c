/*
 * The model runs at the paper's scale. Under it the hit ratio depends only on the cache's share of
 * the catalogue, so the simulation shrinks both alike, and takes seconds instead of hours.
 */
#include "bench/sim/paper/on_off_figure.h"

#include <errno.h>
#include <math.h>

#include "bench/sim/parallel.h"

#define SIMULATED_OBJECTS 50000
#define TREE_REQUESTS 1500000 /* Each may visit four caches, so these get fewer than planned. */
#define LEAST_SIMULATED_SIZE 25
#define PLOTTED_SIZES 10
#define QUICK_SIMULATED_OBJECTS 10000 /* So that the warm-ups are shorter too. */
#define QUICK_PLOTTED_SIZES 3

struct figure_work {
	struct parallel work;
	const struct paper *paper;
	struct figure *figure;
	atomic_bool failed;
};

static int predict(const struct figure_curve *curve, double size, struct outcome *outcome)
{
	struct scenario scenario = curve->scenario;
	struct error error;

	scenario.size = size;
	return curve->mix ? model_predict_for(&scenario, curve->mix, outcome, &error)
			  : model_predict(&scenario, outcome, &error);
}

double figure_predict(const struct figure_curve *curve, double size)
{
	struct outcome outcome;

	return predict(curve, size, &outcome) ? NAN : outcome.hit_ratio;
}

static int simulate(const struct paper *paper, const struct figure_curve *curve, double size,
		    double *hit_ratio)
{
	struct scenario small = curve->scenario;
	struct outcome outcome;
	struct error error;

	small.demand.objects = paper->quick ? QUICK_SIMULATED_OBJECTS : SIMULATED_OBJECTS;
	small.size =
		round(size * (double)small.demand.objects / (double)curve->scenario.demand.objects);
	if (small.size < LEAST_SIMULATED_SIZE)
		return 0;
	if (model_predict(&small, &outcome, &error))
		return -ENOMEM;

	struct simulation simulation = simulation_plan(&small, &outcome);

	simulation.requests =
		paper_requests(paper, small.tree.levels > 1 ? TREE_REQUESTS : simulation.requests);
	simulation.seed = paper->seed;
	simulation.unsynchronised = curve->unsynchronised;
	if (model_simulate(&small, &simulation, &outcome, &error))
		return -ENOMEM;
	*hit_ratio = outcome.hit_ratio;
	return 0;
}

static void fill_point(struct parallel *work, size_t index)
{
	struct figure_work *job = container_of(work, struct figure_work, work);
	struct figure_curve *curve = &job->figure->curves[index / FIGURE_SIZES];
	struct figure_point *point = &curve->points[index % FIGURE_SIZES];
	double size = job->figure->sizes[index % FIGURE_SIZES];

	point->model = curve->unsynchronised ? NAN : figure_predict(curve, size);
	point->simulation = NAN;
	if (!curve->mix && simulate(job->paper, curve, size, &point->simulation))
		job->failed = true;
}

static void draw_curve(const struct paper *paper, const struct figure *figure,
		       const struct figure_curve *curve)
{
	struct plot *plot = paper->plot;
	int sizes = paper->quick ? QUICK_PLOTTED_SIZES : PLOTTED_SIZES;
	double range = figure->sizes[FIGURE_SIZES - 1] / figure->sizes[0];

	if (!curve->unsynchronised) {
		plot_series(plot, curve->name, PLOT_LINE);
		for (int i = 0; i < sizes; i++) {
			double size = figure->sizes[0] * pow(range, i / (sizes - 1.0));

			plot_point(plot, size, figure_predict(curve, size));
		}
	}
	if (!curve->mix) {
		plot_series(plot, curve->name, PLOT_POINTS);
		for (size_t i = 0; i < FIGURE_SIZES; i++)
			plot_point(plot, figure->sizes[i], curve->points[i].simulation);
	}
}

static void print_figure(struct paper *paper, const struct figure *figure, size_t curve_count)
{
	static const char *const simulated[] = {"curve", "size (objects)", "model (hit ratio)",
						"simulation (hit ratio)", NULL};
	static const char *const modelled[] = {"curve", "size (objects)", "model (hit ratio)",
					       NULL};

	paper_table(paper, figure->title, figure->curves->mix ? modelled : simulated, 1);
	for (size_t i = 0; i < curve_count * FIGURE_SIZES; i++) {
		const struct figure_curve *curve = &figure->curves[i / FIGURE_SIZES];

		paper_text(paper, curve->name);
		paper_number(paper, 0, figure->sizes[i % FIGURE_SIZES]);
		paper_number(paper, 4, curve->points[i % FIGURE_SIZES].model);
		if (!curve->mix)
			paper_number(paper, 4, curve->points[i % FIGURE_SIZES].simulation);
	}
	paper_table_end(paper, NULL);
}

int figure_run(struct paper *paper, struct figure *figure, struct error *error)
{
	struct figure_work job = {.paper = paper, .figure = figure};
	size_t curve_count = 0;

	while (curve_count < FIGURE_MAX_CURVES && figure->curves[curve_count].name)
		curve_count++;
	parallel_run(&job.work, fill_point, curve_count * FIGURE_SIZES);
	if (job.failed)
		return error_set(error, -ENOMEM, "not enough memory for the simulations");
	print_figure(paper, figure, curve_count);
	if (!paper->plot_path)
		return 0;
	plot_panel(paper->plot, figure->title,
		   figure->curves->mix ? "cache size, in objects"
				       : "cache size (lines: model; points: simulation)",
		   PLOT_LOG, "hit ratio", PLOT_LOG);
	for (size_t i = 0; i < curve_count; i++)
		draw_curve(paper, figure, &figure->curves[i]);
	return 0;
}
