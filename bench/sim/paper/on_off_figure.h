/* A figure of the ON-OFF paper: hit ratio against cache size, for a few scenarios. */
#pragma once

#include "bench/sim/model/model.h"
#include "bench/sim/paper/paper.h"

#define FIGURE_SIZES 4
#define FIGURE_MAX_CURVES 6

struct figure_point {
	double model;
	double simulation; /* NAN if there was none. */
};

struct figure_curve {
	const char *name;
	struct scenario scenario; /* But for the size. */
	/* If not NULL, it stands for the scenario's demand, and nothing is simulated. */
	const struct catalogue *mix;
	bool unsynchronised; /* Only simulated. */
	struct figure_point points[FIGURE_SIZES];
};

struct figure {
	const char *title;
	double sizes[FIGURE_SIZES];
	struct figure_curve curves[FIGURE_MAX_CURVES]; /* Up to the first without a name. */
};

/* Fill in the points, and add the figure's table and panel to the paper. */
int figure_run(struct paper *paper, struct figure *figure, struct error *error);

/* The model's hit ratio at any size. NAN if memory is short. */
double figure_predict(const struct figure_curve *curve, double size);
