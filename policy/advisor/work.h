/* What requests wait for a device to do. It is counted without prices, so any device's will do. */
#pragma once

#include "policy/read_cost.h"

struct device_work {
	double waits, near_waits, bytes;
};

static inline struct device_work work_times(struct device_work work, double factor)
{
	return (struct device_work){work.waits * factor, work.near_waits * factor,
				    work.bytes * factor};
}

static inline void work_add(struct device_work *sum, struct device_work work)
{
	sum->waits += work.waits;
	sum->near_waits += work.near_waits;
	sum->bytes += work.bytes;
}

static inline double work_us(struct device_work work, const struct read_cost *cost)
{
	return (work.waits * cost->wait_ns + work.near_waits * cost->near_wait_ns +
		work.bytes * cost->ns_per_byte) /
	       NS_PER_US;
}
