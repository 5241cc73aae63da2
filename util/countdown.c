/* The steps of a countdown. It is running while it has time left. */
#include "util/countdown.h"

static void step_over(struct timer *timer)
{
	struct countdown *countdown = container_of(timer, struct countdown, step);
	uint64_t step_ns = countdown_step_ns(countdown->limit_ns);

	if (!countdown->left_ns)
		return;
	if (!countdown->restarted)
		countdown->left_ns -= min_u64(step_ns, countdown->left_ns);
	countdown->restarted = false;
	if (countdown->left_ns)
		loop_arm(countdown->loop, timer, min_u64(step_ns, countdown->left_ns));
	else
		countdown->expired(countdown);
}

void countdown_start(struct countdown *countdown, struct loop *loop, uint64_t limit_ns)
{
	countdown->limit_ns = countdown->left_ns = max_u64(limit_ns, 1);
	countdown->restarted = timer_armed(&countdown->step);
	if (countdown->restarted)
		return;
	countdown->loop = loop;
	countdown->step.fire = step_over;
	loop_arm(loop, &countdown->step, countdown_step_ns(limit_ns));
}
