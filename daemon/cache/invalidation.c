/* One purge serves every invalidation: a later one starts it again. */
#include "daemon/cache/invalidation.h"

#include "daemon/cache/prefetch/prefetch.h"

static void purge_all(struct container *container, bool dirty_too,
		      void (*done)(struct purge *purge))
{
	struct purge *purge = &container->invalidation.purge;

	read_ahead_forget(container, 0, BLOCK_NONE);
	purge->container = container;
	purge->end_block = BLOCK_NONE;
	purge->dirty_too = dirty_too;
	purge->done = done;
	purge_start(purge);
}

static void invalidated(struct purge *purge)
{
	container_of(purge, struct invalidation, purge)->running = false;
}

void container_invalidate(struct container *container)
{
	struct invalidation *invalidation = &container->invalidation;

	invalidation->running = true;
	invalidation->epoch++;
	if (!invalidation->purge.dirty_too) /* Else it is being destroyed. */
		purge_all(container, false, invalidated);
}

void invalidation_drop_all(struct container *container, void (*done)(struct purge *purge))
{
	purge_all(container, true, done);
}
