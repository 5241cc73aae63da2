/* The gaps of an interrupted Poisson process (Kuczura, 1973). */
#include "bench/sim/model/gaps.h"

#include <math.h>

/*
 * The two rates are the roots of x^2 - (on + stop + start) x + on start. They lie on either side
 * of the ON rate, at distances whose product is on * stop, which gives the smaller without a
 * subtraction.
 */
struct gaps gaps_of(const struct group *group)
{
	if (!group->stop_rate)
		return (struct gaps){{{1, group->on_rate}, {0, group->on_rate}}};

	double product = group->on_rate * group->stop_rate;
	double offset = (group->stop_rate + group->start_rate - group->on_rate) / 2;
	double far = sqrt(offset * offset + product) + fabs(offset);
	double above = offset > 0 ? far : product / far;
	double below = product / above;
	double fast = group->on_rate + above;

	return (struct gaps){{
		{below / (above + below), fast},
		{above / (above + below), group->on_rate * group->start_rate / fast},
	}};
}

struct retention gaps_retention(const struct gaps *gaps, struct stay stay)
{
	struct retention sum = {0};
	double mean_gap = 0;

	for (size_t i = 0; i < ARRAY_SIZE(gaps->phases); i++) {
		double weight = gaps->phases[i].weight, rate = gaps->phases[i].rate;
		double expected = rate * stay.time;
		double kept = stay.random ? expected / (1 + expected) : -expm1(-expected);

		sum.kept += weight * kept;
		sum.lost += weight * (stay.random ? 1 / (1 + expected) : exp(-expected));
		sum.time_share += weight * kept / rate;
		mean_gap += weight / rate;
	}
	sum.time_share /= mean_gap;
	return sum;
}
