/*
 * Miss streams and their superposition. The distributions are tabulated, and taken to fall
 * exponentially from one point to the next. Their shapes are approximate, but each is fitted so
 * that no request is lost or invented: the long-run rate and the number of requests in an ON period
 * are conserved.
 */
#include "bench/sim/model/miss_stream.h"

#include <math.h>

#define NEGLIGIBLE 1e-12
#define NEAR_ZERO 1e-300

static double clamp(double value, double least, double most)
{
	return fmin(fmax(value, least), most);
}

/* The mean of an exponential function that runs from `a` to `b`. */
static double log_mean(double a, double b)
{
	a = fmax(a, NEAR_ZERO);
	b = fmax(b, NEAR_ZERO);
	return fabs(a - b) < 1e-6 * a ? (a + b) / 2 : (a - b) / log(a / b);
}

/* Past the last point a curve stays level. */
static double curve_at(const struct miss_stream *stream, const struct survival_curve *curve,
		       double time)
{
	const double *times = stream->times;
	int i = 1;

	if (time >= times[CURVE_POINTS - 1])
		return curve->at[CURVE_POINTS - 1];
	while (times[i] < time)
		i++;

	double part = (time - times[i - 1]) / (times[i] - times[i - 1]);

	return pow(curve->at[i - 1], 1 - part) * pow(curve->at[i], part);
}

/* The integral of curve(t) exp(-decay t) from 0 to `end`, which may be infinite if decay > 0. */
static double curve_integral(const struct miss_stream *stream, const struct survival_curve *curve,
			     double decay, double end)
{
	double sum = 0, time = 0, value = 1;

	for (int i = 1; i < CURVE_POINTS && stream->times[i] < end && value > NEAR_ZERO; i++) {
		double next = curve->at[i] * exp(-decay * stream->times[i]);

		sum += (stream->times[i] - time) * log_mean(value, next);
		time = stream->times[i];
		value = next;
	}
	if (isinf(end))
		return sum + value / decay;
	return sum +
	       (end - time) * log_mean(value, curve_at(stream, curve, end) * exp(-decay * end));
}

void miss_stream_start(struct miss_stream *stream, const struct group *group, double leaf_time,
		       double leaves)
{
	double first = 1e-3 / fmax(leaves / leaf_time, leaves * group->on_rate + group->stop_rate);
	double last = 1e6 * leaf_time;

	if (group->stop_rate)
		last += 50 / fmin(group->stop_rate, group->start_rate);
	stream->group = group;
	stream->rate = group_rate(group);
	stream->mean_wait = 1 / (group->on_rate + group->stop_rate);
	for (int i = 0; i < CURVE_POINTS; i++) {
		stream->times[i] =
			i ? first * pow(last / first, (i - 1.0) / (CURVE_POINTS - 2)) : 0;
		stream->within_period.at[i] = exp(-group->on_rate * stream->times[i]);
	}
}

/* The probability that a stored object is requested again in this ON period, and found. */
static double kept_within_period(const struct miss_stream *stream, struct ttl ttl)
{
	const struct survival_curve *survival = &stream->within_period;
	double stop = stream->group->stop_rate;

	if (ttl.random)
		return 1 - (stop + 1 / ttl.time) *
				   curve_integral(stream, survival, stop + 1 / ttl.time, INFINITY);
	return 1 - curve_at(stream, survival, ttl.time) * exp(-stop * ttl.time) -
	       stop * curve_integral(stream, survival, stop, ttl.time);
}

/* The probability that the TTL and then an exponential time with `rate` outlast `time`. */
static double outlasts(struct ttl ttl, double rate, double time)
{
	if (!ttl.random)
		return exp(-rate * fmax(time - ttl.time, 0));

	double slow = fmin(rate, 1 / ttl.time);
	double excess = fmax(fabs(rate - 1 / ttl.time), NEGLIGIBLE * slow);

	return exp(-slow * time) * (1 - slow * expm1(-excess * time) / excess);
}

/*
 * After a miss that is not stored, the next request misses too. After one that is, nothing comes
 * for the length of the TTL, and then for an exponential time whose rate fits the count of misses.
 */
static void keep_misses(struct miss_stream *stream, const struct cache_response *response)
{
	struct ttl ttl = response->ttl;
	double stop = stream->group->stop_rate;
	double q = response->admission;
	double miss_ratio = fmax(response->miss_ratio, NEGLIGIBLE);
	double quiet = stop ? 1 - response->stored * kept_within_period(stream, ttl) : miss_ratio;
	double mean_wait = stream->mean_wait / clamp(quiet, NEGLIGIBLE, 1);

	/* The ON period outlasts the TTL with probability `survives`. */
	double survives = ttl.random ? 1 / (1 + stop * ttl.time) : exp(-stop * ttl.time);
	double mean_cached =
		stop && !ttl.random ? -expm1(-stop * ttl.time) / stop : ttl.time * survives;
	double wait_if_stored = stream->mean_wait + (mean_wait - stream->mean_wait) / q;
	double after_ttl = fmax(wait_if_stored - mean_cached, NEGLIGIBLE * stream->mean_wait);
	double rate = fmax(survives / after_ttl - stop, NEGLIGIBLE / mean_wait);

	for (int i = 0; i < CURVE_POINTS; i++)
		stream->within_period.at[i] = (1 - q) * stream->within_period.at[i] +
					      q * outlasts(ttl, rate, stream->times[i]);
	stream->rate *= miss_ratio;
	stream->mean_wait = mean_wait;
}

/* The merged stream's next request is this child's next miss, or any sibling's if sooner. */
static void merge_siblings(struct miss_stream *stream, unsigned siblings)
{
	struct survival_curve *survival = &stream->within_period;
	double stop = stream->group->stop_rate;
	double total = stop ? curve_integral(stream, survival, stop, INFINITY) : stream->mean_wait;
	double passed = 0, value = 1, sibling_silent = 1;

	for (int i = 1; i < CURVE_POINTS; i++) {
		double still_on = fmax(exp(-stop * stream->times[i]), NEAR_ZERO);
		double next = survival->at[i] * still_on;

		passed += (stream->times[i] - stream->times[i - 1]) * log_mean(value, next);
		value = next;
		sibling_silent = clamp((1 - passed / total) / still_on, 0, sibling_silent);
		survival->at[i] *= pow(sibling_silent, siblings);
	}
	stream->rate *= siblings + 1;
}

/*
 * An ON period finds the siblings all without the object, so their first misses come in a burst,
 * at `burst_rate`. Mix in as much of that as makes the mean wait come out right.
 */
static void add_first_misses(struct miss_stream *stream, double burst_rate)
{
	struct survival_curve *survival = &stream->within_period;
	double stop = stream->group->stop_rate;
	double without = curve_integral(stream, survival, stop, INFINITY);
	double with = curve_integral(stream, survival, stop + burst_rate, INFINITY);
	double share = with < without ? (without - stream->mean_wait) / (without - with) : 0;

	for (int i = 0; i < CURVE_POINTS; i++)
		survival->at[i] *= 1 + clamp(share, 0, 1) * expm1(-burst_rate * stream->times[i]);
}

/* When an ON period ends, requests pause for an exponential time that fits the long-run rate. */
static void add_off_periods(struct miss_stream *stream)
{
	double stop = stream->group->stop_rate;
	double mean_off =
		fmax((1 / (stream->rate * stream->mean_wait) - 1) / stop, NEGLIGIBLE / stop);
	double on = 1, off = 0;

	for (int i = 1; i < CURVE_POINTS; i++) {
		double step = stream->times[i] - stream->times[i - 1];
		double next = stream->within_period.at[i] * exp(-stop * stream->times[i]);
		double stays_off = exp(-step / mean_off);

		off = off * stays_off + stop * step * log_mean(on * stays_off, next);
		on = next;
		stream->overall.at[i] = fmin(on + off, stream->overall.at[i - 1]);
	}
}

void miss_stream_ascend(struct miss_stream *stream, const struct cache_response *response,
			unsigned fanout)
{
	const struct group *group = stream->group;
	unsigned siblings = fanout - 1;

	if (response->admission > 0)
		keep_misses(stream, response);

	/* The share of the ON periods in which one child misses at all. */
	double busy = stream->rate * stream->mean_wait * group->on_rate / group_rate(group);

	busy = fmin(busy, 1 - NEGLIGIBLE);
	merge_siblings(stream, siblings);
	stream->mean_wait /= 1 + siblings * busy;
	stream->overall = stream->within_period;
	if (group->stop_rate) {
		add_first_misses(stream, siblings * group->stop_rate * busy / (1 - busy));
		add_off_periods(stream);
	}
}

struct retention miss_stream_retention(const struct miss_stream *stream, struct ttl ttl)
{
	const struct survival_curve *survival = &stream->overall;
	double cached_time = ttl.random ? curve_integral(stream, survival, 1 / ttl.time, INFINITY)
					: curve_integral(stream, survival, 0, ttl.time);
	double lost = ttl.random ? cached_time / ttl.time : curve_at(stream, survival, ttl.time);

	lost = fmin(lost, 1);
	return (struct retention){1 - lost, lost, fmin(stream->rate * cached_time, 1)};
}
