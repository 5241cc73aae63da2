/* Turns the popularity distributions into groups. */
#include "bench/sim/model/catalogue.h"

#include <errno.h>
#include <gsl/gsl_integration.h>
#include <math.h>
#include <stdlib.h>

#define ZIPF_BAND 0.02 /* Ranks within this fraction of each other count as equally popular. */

/* The Pareto law is integrated over the logarithm of the share, in panels of a few nodes each. */
#define PARETO_NODES 6
#define PARETO_PANEL_WIDTH 1.0

static int append(struct catalogue *catalogue, const struct group *group)
{
	/* The array doubles whenever the count reaches a power of two. */
	if (!(catalogue->count & (catalogue->count - 1))) {
		struct group *larger = reallocarray(
			catalogue->groups, max_u64(2 * catalogue->count, 1), sizeof(*larger));

		if (!larger)
			return -ENOMEM;
		catalogue->groups = larger;
	}
	catalogue->groups[catalogue->count++] = *group;
	return 0;
}

/* Add objects of one popularity, spread evenly over the sizes of `classes` from `first` on. */
static int append_band(struct catalogue *catalogue, const struct demand *demand, struct group band,
		       uint64_t first, uint64_t classes)
{
	int err = 0;

	band.objects /= (double)classes;
	for (uint64_t object = first; !err && object < first + classes; object++) {
		band.size = demand_size(demand, object);
		err = append(catalogue, &band);
	}
	return err;
}

static int add_zipf(struct catalogue *catalogue, const struct demand *demand)
{
	uint64_t classes = demand_size_classes(demand);
	size_t first_group = catalogue->count;
	double total_rate = 0;

	for (uint64_t first = 0, count; first < demand->objects; first += count) {
		count = min_u64((uint64_t)((double)first * ZIPF_BAND), demand->objects - first);
		count = max_u64(count - count % classes, 1);

		double middle_rank = (double)first + (double)(count + 1) / 2;
		struct group band = {.objects = (double)count,
				     .on_rate = pow(middle_rank, -demand->alpha)};

		total_rate += band.objects * band.on_rate;
		if (append_band(catalogue, demand, band, first, min_u64(count, classes)))
			return -ENOMEM;
	}
	for (size_t i = first_group; i < catalogue->count; i++)
		catalogue->groups[i].on_rate /= total_rate;
	return 0;
}

struct group group_onoff(const struct demand *demand, double volume)
{
	struct group group = {.objects = 1, .size = 1, .on_rate = volume / demand->on_time};

	if (demand->off_time) {
		group.stop_rate = 1 / demand->on_time;
		group.start_rate = 1 / demand->off_time;
	}
	return group;
}

static int add_volume(struct catalogue *catalogue, const struct demand *demand, double share,
		      double volume)
{
	struct group band = group_onoff(demand, volume);
	uint64_t classes = demand_size_classes(demand);
	/* The sizes come in turn, so the last round of them may be cut short. */
	uint64_t rest = demand->objects % classes;
	int err = 0;

	band.objects = share * (double)(demand->objects - rest);
	if (band.objects)
		err = append_band(catalogue, demand, band, 0, classes);
	band.objects = share * (double)rest;
	return err || !rest ? err : append_band(catalogue, demand, band, 0, rest);
}

/*
 * The object at share s of the catalogue has the volume V_min s^(-1/pareto). The integral stops at
 * the most popular object, which takes all the volume of the law's tail.
 */
static int add_onoff(struct catalogue *catalogue, const struct demand *demand)
{
	gsl_integration_glfixed_table *rule = gsl_integration_glfixed_table_alloc(PARETO_NODES);
	double least_volume = demand->mean_volume * (1 - 1 / demand->pareto);
	double top_share = 1 / (double)demand->objects;
	int panels = (int)ceil(-log(top_share) / PARETO_PANEL_WIDTH);

	if (!rule)
		return -ENOMEM;

	int err = add_volume(catalogue, demand, top_share, demand_weight(demand, 0));

	for (int panel = 0; panel < panels; panel++) {
		double width = -log(top_share) / panels;

		for (size_t node = 0; !err && node < PARETO_NODES; node++) {
			double depth, weight; /* depth = -log(s) */

			gsl_integration_glfixed_point(panel * width, (panel + 1) * width, node,
						      &depth, &weight, rule);
			err = add_volume(catalogue, demand, weight * exp(-depth),
					 least_volume * exp(depth / demand->pareto));
		}
	}
	gsl_integration_glfixed_table_free(rule);
	return err;
}

int catalogue_add(struct catalogue *catalogue, const struct demand *demand)
{
	return demand->kind == DEMAND_ZIPF ? add_zipf(catalogue, demand)
					   : add_onoff(catalogue, demand);
}

void catalogue_free(struct catalogue *catalogue)
{
	free(catalogue->groups);
	*catalogue = (struct catalogue){0};
}
