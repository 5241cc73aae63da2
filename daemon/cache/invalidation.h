/*
 * Drops all of a container's clean blocks, when its devices may no longer hold the same data. That
 * takes many turns of the loop, so meanwhile every clean block counts as a miss.
 */
#pragma once

#include "daemon/cache/purge.h"

/* A zeroed struct is ready for use. */
struct invalidation {
	bool running;
	uint32_t epoch;
	struct purge purge;
};

/* Takes effect at once. */
void container_invalidate(struct container *container);

/* Drop the dirty blocks too, for a container that is being destroyed. */
void invalidation_drop_all(struct container *container, void (*done)(struct purge *purge));

static inline bool invalidation_running(const struct invalidation *invalidation)
{
	return invalidation->running;
}

/* Counts invalidations. What was read or written in an earlier epoch must not be cached. */
static inline uint32_t invalidation_epoch(const struct invalidation *invalidation)
{
	return invalidation->epoch;
}
