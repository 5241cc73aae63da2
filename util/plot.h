/*
 * Charts as SVG: panels side by side, each with its axes, series and legend. Build one from the
 * top down; a series joins the latest panel, and a point the latest series. Text is copied and
 * escaped, so names from outside can be passed as they are.
 */
#pragma once

#include "util/error.h"

enum plot_scale {
	PLOT_LINEAR,	/* Reaches down to zero. */
	PLOT_LOG,	/* Points at or below zero are left out. */
	PLOT_LOG_BYTES, /* The same, marked at powers of two: "64 MiB". */
};

enum plot_style {
	PLOT_LINE,
	PLOT_DASHED,
	PLOT_POINTS,
	PLOT_LINE_POINTS,
};

struct plot;

/* These end the program if memory runs out; plots are for short-lived output only. */
struct plot *plot_create(const char *title);
void plot_panel(struct plot *plot, const char *title, const char *x_label, enum plot_scale x_scale,
		const char *y_label, enum plot_scale y_scale);

/* Series of one name share a colour, and within a panel one entry of the legend. */
void plot_series(struct plot *plot, const char *name, enum plot_style style);

/* Points are joined in order of x. One that is not finite is left out. */
void plot_point(struct plot *plot, double x, double y);

/* Whether plot_finish() could write there: worth asking before long work. Leaves no new file. */
int plot_check_path(const char *path, struct error *error);

/* Write the file as overwrite_open() allows, unless `path` is NULL, and free the plot. */
int plot_finish(struct plot *plot, const char *path, struct error *error);
