/* A freeze is a range lock that conflicts with every other. */
#include "daemon/cache/freeze.h"

#include "daemon/cache/container.h"

static void freeze_granted(struct task *task)
{
	struct freeze *freeze = container_of(task, struct freeze, lock.granted);

	freeze->frozen(freeze);
}

void container_freeze(struct container *container, struct freeze *freeze)
{
	container_hold(container);
	freeze->lock = (struct range_lock){.kind = LOCK_FREEZE, .granted.run = freeze_granted};
	if (range_lock(&container->locks, &freeze->lock))
		loop_defer(container->cache->loop, &freeze->lock.granted);
}

void container_thaw(struct container *container, struct freeze *freeze)
{
	range_unlock(&container->locks, &freeze->lock);
	container_release(container);
}
