/*
 * Timers, and the heap that orders them: by deadline, and then by when they were armed. Adding one
 * takes constant time, and cancelling one amortised logarithmic time. Nothing is allocated.
 * To arm a timer, see loop_arm().
 */
#pragma once

#include "util/base.h"

struct timer {
	void (*fire)(struct timer *timer);

	/* The heap's. */
	uint64_t deadline_ns;
	uint64_t serial;
	struct timer *child, *sibling;
	struct timer **place; /* The pointer that leads to it; NULL unless it is armed. */
};

/* A zeroed struct is empty. It must not move while it holds timers. */
struct timer_heap {
	struct timer *first; /* The next to fire, or NULL. */
	uint64_t added;
};

/* Replaces any earlier deadline. */
void timer_heap_add(struct timer_heap *heap, struct timer *timer, uint64_t deadline_ns);

static inline bool timer_armed(const struct timer *timer)
{
	return timer->place;
}

void timer_cancel(struct timer *timer); /* Harmless if it is not armed. */
