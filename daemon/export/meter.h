/*
 * Holds its users to a rate between them: a token bucket whose income is split among those who wait
 * (processor sharing). A request is paid for before it starts, so no size of request outruns the
 * rate, and one that saves up for a long time does not hold up another user's small ones.
 */
#pragma once

#include "util/loop.h"

struct meter {
	struct loop *loop;
	const uint64_t *rate_per_s; /* 0: no limit. It may change at any time. */
	uint64_t updated_ns;
	double saved;	     /* While nobody waited. */
	struct list waiters; /* By `paid_at_level`. */
	double weights;	     /* Theirs, summed. */
	double level;	     /* The income of a waiter of weight 1, since there was none. */
	struct timer timer;
};

/* Starts zeroed, but for the first two. */
struct meter_user {
	struct task *retry; /* Queued when meter_covers() is worth repeating. */
	double weight;	    /* Its share. A change counts from the next wait. */

	double balance;
	struct list link;
	double waiting_weight, cost, paid_at_level;
};

void meter_init(struct meter *meter, struct loop *loop, const uint64_t *rate_per_s);

/* Whether the user's balance covers the cost. If not, it waits until it does. */
bool meter_covers(struct meter *meter, struct meter_user *user, uint64_t cost);
void meter_spend(const struct meter *meter, struct meter_user *user, uint64_t cost);

/* Stop waiting, if it does. A meter without waiters needs no destroying. */
void meter_leave(struct meter *meter, struct meter_user *user);
