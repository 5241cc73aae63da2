#include "util/plot_axis.h"

#include <math.h>
#include <stdio.h>

#define MAX_INTERVALS 6
#define MAX_MAGNITUDE 1e100 /* Leaves room to round a range outwards. */
#define SLACK 1e-9	    /* A value this close to a tick is on it. */

bool plot_axis_can_show(const struct plot_axis *axis, double value)
{
	if (axis->scale == PLOT_LOG_BYTES)
		return value >= 1 && value <= 0x1p56;
	if (axis->scale == PLOT_LOG)
		return value >= 1 / MAX_MAGNITUDE && value <= MAX_MAGNITUDE;
	return fabs(value) <= MAX_MAGNITUDE;
}

void plot_axis_include(struct plot_axis *axis, double value)
{
	axis->least = axis->has_data ? fmin(axis->least, value) : value;
	axis->most = axis->has_data ? fmax(axis->most, value) : value;
	axis->has_data = true;
}

static void add_tick(struct plot_axis *axis, double value)
{
	assert(axis->tick_count < PLOT_MAX_TICKS);
	axis->ticks[axis->tick_count++] = value;
}

/* The series ..., 1, 2, 5, 10, 20, ...; rung 0 is 1. */
static double ladder(int rung)
{
	static const double digits[] = {1, 2, 5};
	int decade = (int)floor(rung / 3.0);

	return digits[rung - 3 * decade] * pow(10, decade);
}

static int rung_at_least(double value)
{
	int rung = 3 * (int)floor(log10(value));

	while (ladder(rung) < value * (1 - SLACK))
		rung++;
	return rung;
}

static void mark_linear(struct plot_axis *axis)
{
	double least = fmin(axis->least, 0);
	double most = fmax(axis->most, 0);

	if (most - least < 1 / MAX_MAGNITUDE)
		most = 1;

	double step = ladder(rung_at_least((most - least) / MAX_INTERVALS));

	for (int i = (int)floor(least / step + SLACK); i <= (int)ceil(most / step - SLACK); i++)
		add_tick(axis, i * step);
}

static void mark_powers(struct plot_axis *axis, double base)
{
	int first = (int)floor(log(axis->least) / log(base) + SLACK);
	int last = (int)fmax(ceil(log(axis->most) / log(base) - SLACK), first + 1);
	int stride = (last - first + MAX_INTERVALS - 1) / MAX_INTERVALS;

	for (int power = first; power < last + stride; power += stride)
		add_tick(axis, pow(base, power));
}

static void mark_logarithmic(struct plot_axis *axis)
{
	int first = rung_at_least(axis->least * (1 + 2 * SLACK)) - 1;
	int last = (int)fmax(rung_at_least(axis->most), first + 1);

	if (last - first > MAX_INTERVALS + 2) {
		mark_powers(axis, 10);
		return;
	}
	for (int rung = first; rung <= last; rung++)
		add_tick(axis, ladder(rung));
}

void plot_axis_settle(struct plot_axis *axis)
{
	if (!axis->has_data)
		plot_axis_include(axis, 1);
	if (axis->scale == PLOT_LINEAR)
		mark_linear(axis);
	else if (axis->scale == PLOT_LOG)
		mark_logarithmic(axis);
	else
		mark_powers(axis, 2);
	axis->least = axis->ticks[0];
	axis->most = axis->ticks[axis->tick_count - 1];
}

double plot_axis_share(const struct plot_axis *axis, double value)
{
	if (axis->scale == PLOT_LINEAR)
		return (value - axis->least) / (axis->most - axis->least);
	return log(value / axis->least) / log(axis->most / axis->least);
}

struct short_text plot_axis_label(const struct plot_axis *axis, double value)
{
	static const char *const suffixes[] = {"", "k", "M", "G", "T"};
	struct short_text label;
	unsigned thousands = 0;

	if (axis->scale == PLOT_LOG_BYTES)
		return format_size((uint64_t)fmin(value, 0x1p63));
	while (fabs(value) >= 1000 && thousands + 1 < ARRAY_SIZE(suffixes)) {
		value /= 1000;
		thousands++;
	}
	snprintf(label.text, sizeof(label.text), "%g%s", value, suffixes[thousands]);
	return label;
}
