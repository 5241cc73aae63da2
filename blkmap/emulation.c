/*
 * A seek takes settle + stroke * sqrt(distance / size), after Ruemmler and Wilkes, "An introduction
 * to disk drive modeling" (1994). The figures are those of a 7200 rpm disk and a SATA SSD.
 */
#include "blkmap/emulation.h"

#include <math.h>
#include <strings.h>

#define TRACK_BYTES MIB
#define MEAN_ROOT_DISTANCE (8.0 / 15) /* Between two uniform points of [0, 1]. */

static const struct emulation emulations[] = {
	{
		.name = "hdd",
		.depth = 1,
		.fixed_ns = 50 * NS_PER_US,
		.settle_ns = 600 * NS_PER_US,
		.stroke_ns = 6 * NS_PER_MS,
		.rotation_ns = 4170 * NS_PER_US,
		.bytes_per_s = 180 * MIB,
	},
	{.name = "ssd", .depth = 32, .fixed_ns = 90 * NS_PER_US, .bytes_per_s = 520 * MIB},
};

const struct emulation *emulation_find(const char *name)
{
	for (size_t i = 0; i < ARRAY_SIZE(emulations); i++)
		if (!strcasecmp(name, emulations[i].name))
			return &emulations[i];
	return NULL;
}

static uint64_t seek_ns(const struct emulation *emulation, double root_distance)
{
	return emulation->settle_ns + (uint64_t)((double)emulation->stroke_ns * root_distance) +
	       emulation->rotation_ns;
}

static uint64_t transfer_ns(const struct emulation *emulation, uint64_t bytes)
{
	return bytes * NS_PER_S / emulation->bytes_per_s;
}

uint64_t emulation_typical_ns(const struct emulation *emulation)
{
	return emulation->fixed_ns + seek_ns(emulation, MEAN_ROOT_DISTANCE);
}

uint64_t emulation_service_ns(const struct emulation *emulation, const struct io *io,
			      uint64_t size_bytes, uint64_t *head_bytes)
{
	if (io->op != IO_READ && io->op != IO_WRITE)
		return emulation->fixed_ns;

	bool ahead = io->offset_bytes >= *head_bytes;
	uint64_t distance = ahead ? io->offset_bytes - *head_bytes : *head_bytes - io->offset_bytes;
	uint64_t position_ns = seek_ns(emulation, sqrt((double)distance / (double)size_bytes));

	/* What lies just ahead on the track passes under the head without a seek. */
	if (ahead && distance < TRACK_BYTES)
		position_ns = min_u64(position_ns, transfer_ns(emulation, distance));
	*head_bytes = io->offset_bytes + io->length_bytes;
	return emulation->fixed_ns + position_ns + transfer_ns(emulation, io->length_bytes);
}
