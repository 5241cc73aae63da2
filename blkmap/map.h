/* A container's layout: extents of devices, joined end to end. */
#pragma once

#include "blkmap/device_io.h"

#define MAP_MAX_EXTENTS 256

struct extent {
	struct device *device;
	uint64_t device_offset_bytes;
	uint64_t length_bytes;
	uint64_t start_bytes;		   /* Where it begins in the container. */
	const struct read_cost *read_cost; /* The device's, kept here for cache hits. */
	bool repeats_device;		   /* An earlier extent lies on the same one. */
};

/* A zeroed struct is the empty map. */
struct map {
	struct extent *extents;
	uint32_t count;
	uint64_t size_bytes;
};

/*
 * Add to the end, joining the last extent where it continues it. Returns 0, -E2BIG (too many
 * extents), -EFBIG (2^63 bytes or more) or -ENOMEM. Fit and overlap are for the caller to check.
 */
int map_append(struct map *map, struct device *device, uint64_t offset_bytes,
	       uint64_t length_bytes);
void map_clear(struct map *map);

/* The extent that holds this byte of the container. */
const struct extent *map_extent_at(const struct map *map, uint64_t offset_bytes);

/* Where that byte lies on the extent's device. */
static inline uint64_t extent_device_offset(const struct extent *extent, uint64_t offset_bytes)
{
	return extent->device_offset_bytes + (offset_bytes - extent->start_bytes);
}

/* The first of its devices that `matches`, or NULL. */
struct device *map_find_device(const struct map *map, bool (*matches)(const struct device *device));

uint64_t map_losses(const struct map *map); /* It rises whenever one of its devices' does. */
const struct read_cost *map_slowest_read_cost(const struct map *map);

/* device_reprioritize() for each of its devices. */
void map_reprioritize(const struct map *map, struct io_origin origin);

/* An operation in the container's own offsets. A sync goes to all its devices at once. */
struct map_io {
	struct io io;
	void (*done)(struct map_io *io, int err);

	/* The map's. */
	const struct map *map;
	const struct extent *extent;
	union {
		uint64_t done_bytes;
		uint64_t sync_ticket; /* 0 if the devices are synced one by one. */
	};
	int err;
	struct device_io part;
};

/* The range is not empty and lies within the map, which stays as it is until `done` has run. */
void map_submit(const struct map *map, struct map_io *io);
