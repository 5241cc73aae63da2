/* Zipf requests by rejection-inversion, and ON-OFF requests from a heap of next arrivals. */
#include "bench/sim/model/traffic.h"

#include <math.h>
#include <stdlib.h>

#include "bench/sim/model/interarrival.h"
#include "util/rng.h"

/* An ON-OFF object: its next request, and the distribution of its inter-arrival times. */
struct arrival {
	double time;
	uint32_t object;
	float short_weight, short_mean, long_mean;
};

struct traffic {
	struct demand demand;
	struct rng rng;
	double least_area, most_area; /* Zipf. */
	struct arrival *heap;	      /* ON-OFF: the soonest first. */
};

/* The area under x^-alpha from 1 to x, and its inverse. */
static double zipf_area(double alpha, double x)
{
	return alpha == 1 ? log(x) : expm1((1 - alpha) * log(x)) / (1 - alpha);
}

static double zipf_abscissa(double alpha, double area)
{
	return exp(alpha == 1 ? area : log1p(fmax((1 - alpha) * area, -1)) / (1 - alpha));
}

/*
 * Pick a point under the curve and round it to a rank. The strip of a rank is a little larger than
 * its probability, and the surplus is rejected (Hörmann and Derflinger, 1996).
 */
static uint64_t zipf_next(struct traffic *traffic)
{
	double alpha = traffic->demand.alpha;

	for (;;) {
		double area = traffic->least_area +
			      rng_unit(&traffic->rng) * (traffic->most_area - traffic->least_area);
		double x = zipf_abscissa(alpha, area);
		double rank = fmin(fmax(floor(x + 0.5), 1), (double)traffic->demand.objects);

		/* The surplus lies at a strip's left edge, so the right half needs no test. */
		if (x >= rank || area >= zipf_area(alpha, rank + 0.5) - pow(rank, -alpha))
			return (uint64_t)rank - 1;
	}
}

static double draw_interval(struct traffic *traffic, const struct arrival *arrival,
			    double short_weight)
{
	bool is_short = rng_chance(&traffic->rng, short_weight);

	return -log(1 - rng_unit(&traffic->rng)) *
	       (is_short ? arrival->short_mean : arrival->long_mean);
}

static void sift_down(struct traffic *traffic, uint64_t place)
{
	struct arrival *heap = traffic->heap, moving = heap[place];

	for (uint64_t child; (child = 2 * place + 1) < traffic->demand.objects; place = child) {
		child += child + 1 < traffic->demand.objects &&
			 heap[child + 1].time < heap[child].time;
		if (moving.time <= heap[child].time)
			break;
		heap[place] = heap[child];
	}
	heap[place] = moving;
}

static struct arrival first_arrival(struct traffic *traffic, uint32_t object)
{
	struct group group = group_onoff(&traffic->demand, demand_weight(&traffic->demand, object));
	struct interarrival times = interarrival_of(&group);
	struct arrival arrival = {
		.object = object,
		.short_weight = (float)times.phases[0].weight,
		.short_mean = (float)(1 / times.phases[0].rate),
		.long_mean = (float)(1 / times.phases[1].rate),
	};

	/* A random moment falls in a short or a long interval by that kind's share of the time. */
	arrival.time =
		draw_interval(traffic, &arrival,
			      times.phases[0].weight / times.phases[0].rate * group_rate(&group));
	return arrival;
}

static uint64_t onoff_next(struct traffic *traffic)
{
	struct arrival *soonest = traffic->heap;
	uint32_t object = soonest->object;

	soonest->time += draw_interval(traffic, soonest, soonest->short_weight);
	sift_down(traffic, 0);
	return object;
}

struct traffic *traffic_open(const struct demand *demand, uint64_t seed)
{
	struct traffic *traffic = calloc(1, sizeof(*traffic));

	if (!traffic)
		return NULL;
	traffic->demand = *demand;
	traffic->rng.state = seed;
	if (demand->kind == DEMAND_ZIPF) {
		traffic->least_area = zipf_area(demand->alpha, 1.5) - 1;
		traffic->most_area = zipf_area(demand->alpha, (double)demand->objects + 0.5);
		return traffic;
	}
	traffic->heap = calloc(demand->objects, sizeof(*traffic->heap));
	if (!traffic->heap) {
		free(traffic);
		return NULL;
	}
	for (uint32_t object = (uint32_t)demand->objects; object--;) {
		traffic->heap[object] = first_arrival(traffic, object);
		sift_down(traffic, object);
	}
	return traffic;
}

void traffic_close(struct traffic *traffic)
{
	if (traffic)
		free(traffic->heap);
	free(traffic);
}

uint64_t traffic_next(struct traffic *traffic)
{
	return traffic->heap ? onoff_next(traffic) : zipf_next(traffic);
}
