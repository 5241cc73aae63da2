/*
 * By Little's law, 1 / pace commands keep the device busy. It gets half as many again. If it has
 * room for them they are not late, so the pace falls and it gets more still.
 */
#include "blkmap/capacity.h"

#include <math.h>

#define HEADROOM 1.5
#define MIN_BACKLOG_NS 5e5 /* Work for a fast device while the loop is busy elsewhere. */

#define FIRST_PACE 0.5
#define SERIAL_PACE 0.56
#define PACE_SAMPLES 8
#define MIN_CROWD 1.75 /* With fewer commands in flight, on average, any device looks serial. */
#define LATE 1.25
#define DOUBT_NS 2e9

#define FACTOR_SAMPLES 4
#define SURPRISE 1.5
#define OUTLIER 4

#define OVERDUE 4
#define MIN_OVERDUE_NS (2 * NS_PER_MS)

void capacity_init(struct capacity *capacity)
{
	*capacity = (struct capacity){.pace = FIRST_PACE, .factors = {{.mean = 1}, {.mean = 1}}};
}

static void advance(struct capacity *capacity, uint64_t now_ns)
{
	if (capacity->in_flight)
		capacity->pace_integral +=
			(double)(now_ns - capacity->changed_ns) / capacity->in_flight_alone_ns;
	else
		capacity->pace_integral = capacity->in_flight_alone_ns = 0;
	capacity->changed_ns = now_ns;
}

void capacity_note_launch(struct capacity *capacity, struct capacity_command *command,
			  enum io_op op, double estimate_ns, uint64_t now_ns)
{
	struct capacity_factor *factor = &capacity->factors[io_changes_data(op)];

	advance(capacity, now_ns);
	*command = (struct capacity_command){
		.factor = factor,
		.estimate_ns = estimate_ns,
		/* Whole numbers, so that their sum does not drift. */
		.alone_ns = ceil(estimate_ns * factor->mean),
		.pace_integral = capacity->pace_integral,
	};
	capacity->in_flight++;
	capacity->in_flight_alone_ns += command->alone_ns;
}

uint64_t capacity_note_completion(struct capacity *capacity, const struct capacity_command *command,
				  uint64_t now_ns)
{
	advance(capacity, now_ns);
	capacity->in_flight--;
	capacity->in_flight_alone_ns -= command->alone_ns;
	return (uint64_t)(command->alone_ns * (capacity->pace_integral - command->pace_integral));
}

static bool differ(double a, double b, double factor)
{
	return a > factor * b || b > factor * a;
}

bool capacity_learn_alone(struct capacity *capacity, const struct capacity_command *command,
			  uint64_t took_ns)
{
	struct capacity_factor *factor = command->factor;
	double sample = (double)max_u64(took_ns, 1) / command->estimate_ns;
	bool surprise = differ(sample, factor->mean, SURPRISE);
	bool outlier = differ(sample, factor->mean, OUTLIER);

	if (!factor->known || (outlier && factor->had_outlier)) {
		*factor = (struct capacity_factor){.mean = sample, .known = true};
		capacity->pace =
			fmin(capacity->pace, FIRST_PACE); /* It rested on a wrong factor. */
	} else if (!(factor->had_outlier = outlier)) {
		factor->mean += (sample - factor->mean) / FACTOR_SAMPLES;
	}
	return surprise;
}

/* A light load shows nothing of what the device can do, so only a late command raises the pace. */
void capacity_learn_pace(struct capacity *capacity, const struct capacity_command *command,
			 uint64_t took_ns, uint64_t device_ns)
{
	double alone_ns = command->estimate_ns * command->factor->mean;
	double pace = fmin((double)max_u64(device_ns, 1) / alone_ns, 1);

	if (!command->factor->known) {
		capacity_learn_alone(capacity, command, took_ns); /* The first waited for none. */
	} else if ((double)took_ns >= MIN_CROWD * (double)device_ns) {
		if (pace < capacity->pace || (double)took_ns > LATE * alone_ns)
			capacity->pace += (pace - capacity->pace) / PACE_SAMPLES;
	} else if (capacity_is_serial(capacity)) {
		/* Containers that take turns never overlap, and so could never prove it wrong. */
		capacity->pace /= 1 + (double)device_ns / DOUBT_NS;
	}
}

bool capacity_is_serial(const struct capacity *capacity)
{
	return capacity->pace > SERIAL_PACE;
}

/* Given a third command, a disk could pass over a distant one again and again. */
bool capacity_is_full(const struct capacity *capacity)
{
	double depth = capacity_is_serial(capacity) ? 2 : HEADROOM / capacity->pace;

	return capacity->in_flight >= depth &&
	       capacity->in_flight_alone_ns * capacity->pace >= MIN_BACKLOG_NS;
}

uint64_t capacity_overdue_ns(const struct capacity *capacity)
{
	return capacity->changed_ns + MIN_OVERDUE_NS +
	       (uint64_t)(OVERDUE * capacity->in_flight_alone_ns / capacity->in_flight);
}
