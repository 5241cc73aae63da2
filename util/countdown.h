/*
 * A timeout on a peer or a device. It runs down in steps, each of which takes a turn of the loop.
 * So a pause of our own (SIGSTOP, a frozen machine, a long turn) counts as one step however long it
 * is, and an answer that came meanwhile is seen before it expires.
 */
#pragma once

#include "util/loop.h"

/* Set `expired` and zero the rest. */
struct countdown {
	void (*expired)(struct countdown *countdown);

	struct loop *loop;
	struct timer step;
	uint64_t limit_ns, left_ns;
	bool restarted; /* During the running step, which therefore does not count. */
};

static inline uint64_t countdown_step_ns(uint64_t limit_ns)
{
	return min_u64(limit_ns / 16 + 1, 250 * NS_PER_MS);
}

/* Start afresh. It expires up to a step late. Cheap enough for each request. */
void countdown_start(struct countdown *countdown, struct loop *loop, uint64_t limit_ns);

static inline bool countdown_running(const struct countdown *countdown)
{
	return countdown->left_ns;
}

/* As cheap, but a timer stays on the loop for the rest of the step. */
static inline void countdown_stop(struct countdown *countdown)
{
	countdown->left_ns = 0;
}

/* Stop, and leave the loop, so that the struct can be freed. */
static inline void countdown_cancel(struct countdown *countdown)
{
	countdown_stop(countdown);
	timer_cancel(&countdown->step);
}
