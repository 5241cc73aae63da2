/* What a late timer earns beyond a waiter's cost stays with that waiter, so shares remain exact. */
#include "daemon/export/meter.h"

#include <math.h>

#define BURST_S 0.1
#define LEAST_WAIT_NS NS_PER_MS	       /* At a high rate, requests start in batches. */
#define MOST_WAIT_NS (100 * NS_PER_MS) /* A new rate is noticed this soon. */

static double burst(const struct meter *meter)
{
	return fmax(BURST_S * (double)*meter->rate_per_s, 1);
}

void meter_leave(struct meter *meter, struct meter_user *user)
{
	if (!list_linked(&user->link))
		return;
	list_remove(&user->link);
	meter->weights -= user->waiting_weight;
	if (list_empty(&meter->waiters)) {
		meter->weights = meter->level = 0;
		timer_cancel(&meter->timer);
	}
}

static void earn(struct meter *meter)
{
	uint64_t now_ns = loop_now_ns(meter->loop);
	double income =
		(double)*meter->rate_per_s * (double)(now_ns - meter->updated_ns) / NS_PER_S;

	meter->updated_ns = now_ns;
	if (list_empty(&meter->waiters)) {
		meter->saved = fmin(meter->saved + income, burst(meter));
		return;
	}
	meter->level += income / meter->weights;

	double level = meter->level, most_surplus = burst(meter) / meter->weights;

	list_for_each (user, &meter->waiters, struct meter_user, link) {
		if (*meter->rate_per_s && user->paid_at_level > level)
			break;

		double surplus = fmin(fmax(level - user->paid_at_level, 0), most_surplus);

		user->balance = user->cost + surplus * user->waiting_weight;
		meter_leave(meter, user);
		loop_defer(meter->loop, user->retry);
	}
}

static void await_first(struct meter *meter)
{
	const struct meter_user *first = list_first(&meter->waiters, struct meter_user, link);
	double lacking = (first->paid_at_level - meter->level) * meter->weights;
	double wait_ns = ceil(lacking * NS_PER_S / (double)*meter->rate_per_s);

	loop_arm(meter->loop, &meter->timer,
		 (uint64_t)fmin(fmax(wait_ns, LEAST_WAIT_NS), MOST_WAIT_NS));
}

static void timer_fired(struct timer *timer)
{
	struct meter *meter = container_of(timer, struct meter, timer);

	earn(meter);
	if (!list_empty(&meter->waiters))
		await_first(meter);
}

void meter_init(struct meter *meter, struct loop *loop, const uint64_t *rate_per_s)
{
	*meter = (struct meter){.loop = loop, .rate_per_s = rate_per_s, .timer.fire = timer_fired};
	list_init(&meter->waiters);
}

static void join(struct meter *meter, struct meter_user *user, double cost)
{
	struct list *place = &meter->waiters;

	user->cost = cost;
	user->waiting_weight = user->weight;
	user->paid_at_level = meter->level + (cost - user->balance) / user->weight;
	while (place->prev != &meter->waiters &&
	       container_of(place->prev, struct meter_user, link)->paid_at_level >
		       user->paid_at_level)
		place = place->prev;
	list_insert_before(place, &user->link);
	meter->weights += user->weight;
	await_first(meter);
}

bool meter_covers(struct meter *meter, struct meter_user *user, uint64_t cost)
{
	if (!*meter->rate_per_s || user->balance >= (double)cost) {
		meter_leave(meter, user);
		return true;
	}
	if (list_linked(&user->link))
		return false;
	earn(meter);

	double lacking = (double)cost - user->balance;

	if (meter->saved >= lacking) {
		meter->saved -= lacking;
		user->balance = (double)cost;
		return true;
	}
	user->balance += meter->saved;
	meter->saved = 0;
	join(meter, user, (double)cost);
	return false;
}

void meter_spend(const struct meter *meter, struct meter_user *user, uint64_t cost)
{
	user->balance = fmin(fmax(user->balance - (double)cost, 0), burst(meter));
}
