/*
 * Gives the policy one class for each container and device, and keeps their costs up to date.
 * Blocks carry their class's number, so a class lives as long as its container: when its device
 * leaves the map it turns to another.
 */
#pragma once

#include "daemon/cache/container.h"

#define CLASSES_PRICE_INTERVAL_NS (20 * NS_PER_MS)

/* After container_prepare_remap(), once the map is the container's. */
void classes_follow_map(struct container *container);
void classes_free(struct container *container); /* It has no blocks left. */

void classes_price(struct cache *cache);

static inline void classes_price_if_due(struct cache *cache)
{
	if (loop_now_ns(cache->loop) - cache->costs_set_at_ns >= CLASSES_PRICE_INTERVAL_NS)
		classes_price(cache);
}

/* Whether an earlier class of its container stands for the same device. */
bool class_is_duplicate(const struct cost_class *class);
