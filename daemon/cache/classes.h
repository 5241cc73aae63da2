/*
 * Gives the policy one class for each container and device, and keeps their costs up to date.
 * Blocks carry their class's number, so a class lives as long as its container: when its device
 * leaves the map it is assigned another.
 */
#pragma once

#include "blkmap/map.h"
#include "daemon/cache/cache.h"

#define COST_UPDATE_INTERVAL_NS (20 * NS_PER_MS)

struct cost_class;

/* A zeroed struct has none. */
struct cost_classes {
	uint32_t count;
	struct cost_class *all[MAP_MAX_EXTENTS];
};

/* A container's classes are indexed from 0. The count never falls. */
static inline uint32_t classes_count(const struct cost_classes *classes)
{
	return classes->count;
}

class_id classes_id(const struct cost_classes *classes, uint32_t index);
struct device *classes_device(const struct cost_classes *classes, uint32_t index);
/* Whether an earlier one has the same device, so that this one is not in use. */
bool classes_is_duplicate(const struct cost_classes *classes, uint32_t index);
/*
 * Whether dirty blocks are about to be discarded, since another host has had a device. Whoever has
 * got a range lock ahead of that must neither make dirty blocks nor write them.
 */
bool classes_are_discarding(const struct cost_classes *classes);

class_id container_class_at(const struct container *container, uint64_t offset_bytes);

/* Over all its classes: blocks summed, probabilities averaged. */
struct policy_class_stats container_policy_stats(const struct container *container);

/* After container_prepare_remap(), once the map is the container's. */
void classes_follow_map(struct container *container);
void classes_free(struct container *container); /* It has no blocks left. */

void container_update_costs(struct container *container);
void classes_update_costs(struct cache *cache); /* Of every container. */

static inline void classes_update_costs_if_due(struct cache *cache)
{
	if (loop_now_ns(cache->loop) - cache->costs_set_at_ns >= COST_UPDATE_INTERVAL_NS)
		classes_update_costs(cache);
}
