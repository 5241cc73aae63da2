/*
 * What a read costs a device: a wait, and then a transfer at a rate. The wait is shorter for a read
 * near a recent one if the device reads ahead by itself, as disks do.
 */
#pragma once

#include "util/base.h"

struct read_cost {
	double wait_ns;
	double near_wait_ns; /* At most `wait_ns`. */
	double ns_per_byte;
};

static inline double read_cost_ns(const struct read_cost *cost, bool near, uint64_t bytes)
{
	return (near ? cost->near_wait_ns : cost->wait_ns) + cost->ns_per_byte * (double)bytes;
}

/* A read is near if it starts inside one of the last RECENT_READS, or within NEAR_BYTES after. */
#define RECENT_READS 16
#define NEAR_BYTES (256 * KIB)

/* A zeroed struct has none. */
struct recent_reads {
	struct {
		uint64_t offset_bytes, reach_bytes;
	} reads[RECENT_READS];
	uint32_t next;
};

static inline bool recent_reads_near(const struct recent_reads *recent, uint64_t offset_bytes)
{
	bool near = false;

	for (unsigned i = 0; i < RECENT_READS; i++)
		near |= offset_bytes - recent->reads[i].offset_bytes < recent->reads[i].reach_bytes;
	return near;
}

static inline void recent_reads_add(struct recent_reads *recent, uint64_t offset_bytes,
				    uint64_t length_bytes)
{
	uint32_t index = recent->next++ % RECENT_READS;

	recent->reads[index].offset_bytes = offset_bytes;
	recent->reads[index].reach_bytes = length_bytes + NEAR_BYTES + 1;
}

/* Only on a slow device is it worth reading what nobody has asked for. */
static inline bool read_cost_is_slow(const struct read_cost *cost)
{
	return cost->wait_ns >= 500 * NS_PER_US;
}
