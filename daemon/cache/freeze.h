/* Waits until nothing uses a container's map, and keeps it so. Hits are still served. */
#pragma once

#include "daemon/cache/range_lock.h"

struct container;

struct freeze {
	void (*frozen)(struct freeze *freeze); /* The caller sets this. It runs from the loop. */
	struct range_lock lock;
};

void container_freeze(struct container *container, struct freeze *freeze);
void container_thaw(struct container *container, struct freeze *freeze);
