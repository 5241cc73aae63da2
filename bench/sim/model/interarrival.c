/* The inter-arrival times of an interrupted Poisson process (Kuczura, 1973). */
#include "bench/sim/model/interarrival.h"

#include <math.h>

/*
 * The two rates are the roots of x^2 - (on + stop + start) x + on start. They lie on either side
 * of the ON rate, at distances whose product is on * stop, which gives the smaller without a
 * subtraction.
 */
struct interarrival interarrival_of(const struct group *group)
{
	if (!group->stop_rate)
		return (struct interarrival){{{1, group->on_rate}, {0, group->on_rate}}};

	double product = group->on_rate * group->stop_rate;
	double offset = (group->stop_rate + group->start_rate - group->on_rate) / 2;
	double far = sqrt(offset * offset + product) + fabs(offset);
	double above = offset > 0 ? far : product / far;
	double below = product / above;
	double fast = group->on_rate + above;

	return (struct interarrival){{
		{below / (above + below), fast},
		{above / (above + below), group->on_rate * group->start_rate / fast},
	}};
}

struct retention interarrival_retention(const struct interarrival *interarrival, struct ttl ttl)
{
	struct retention sum = {0};
	double mean_time = 0;

	for (size_t i = 0; i < ARRAY_SIZE(interarrival->phases); i++) {
		double weight = interarrival->phases[i].weight, rate = interarrival->phases[i].rate;
		double expected = rate * ttl.time;
		double kept = ttl.random ? expected / (1 + expected) : -expm1(-expected);

		sum.kept += weight * kept;
		sum.lost += weight * (ttl.random ? 1 / (1 + expected) : exp(-expected));
		sum.time_share += weight * kept / rate;
		mean_time += weight / rate;
	}
	sum.time_share /= mean_time;
	return sum;
}
