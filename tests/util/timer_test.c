/* The timer heap, against a plain array that is searched. */
#include <setjmp.h>
#include <stdarg.h>

#include "util/rng.h"
#include "util/timer.h"

#include <cmocka.h>

#define TIMERS 1024

struct model {
	struct timer_heap heap;
	struct timer timers[TIMERS];
	uint64_t deadline_ns[TIMERS];
	unsigned armed_in_step[TIMERS]; /* 0 if it is not armed. */
};

static struct timer *expected_first(struct model *model, unsigned count)
{
	unsigned first = count;

	for (unsigned i = 0; i < count; i++) {
		assert_int_equal(timer_armed(&model->timers[i]), model->armed_in_step[i] > 0);
		if (model->armed_in_step[i] &&
		    (first == count || model->deadline_ns[i] < model->deadline_ns[first] ||
		     (model->deadline_ns[i] == model->deadline_ns[first] &&
		      model->armed_in_step[i] < model->armed_in_step[first])))
			first = i;
	}
	return first < count ? &model->timers[first] : NULL;
}

static void cancel(struct model *model, struct timer *timer)
{
	timer_cancel(timer);
	model->armed_in_step[timer - model->timers] = 0;
}

/* Arms, arms again, cancels and fires at random, and then fires what is left. */
static void run_seed(uint64_t seed)
{
	struct model model = {0};
	struct rng rng = {seed};
	unsigned count = TIMERS >> seed % 10;
	uint64_t deadlines = 1 + rng_below(&rng, seed % 3 ? 8 : 10000); /* Few make many ties. */

	for (unsigned step = 1; step <= 4 * count || model.heap.first; step++) {
		uint64_t i = rng_below(&rng, count);
		uint64_t action = step <= 4 * count ? rng_below(&rng, 5) : 0;

		if (action > 1) {
			model.deadline_ns[i] = rng_below(&rng, deadlines);
			model.armed_in_step[i] = step;
			timer_heap_add(&model.heap, &model.timers[i], model.deadline_ns[i]);
		} else {
			cancel(&model,
			       !action && model.heap.first ? model.heap.first : &model.timers[i]);
		}
		if (model.heap.first != expected_first(&model, count))
			fail_msg("seed %ju, step %u: the wrong timer is first", (uintmax_t)seed,
				 step);
	}
}

static void timers_leave_by_deadline_and_then_in_order_of_arming(void **state)
{
	for (uint64_t seed = 0; seed < 100; seed++)
		run_seed(seed);
}

static unsigned children_of(const struct timer *timer)
{
	unsigned count = 0;

	for (timer = timer->child; timer; timer = timer->sibling)
		count++;
	return count;
}

/* Cancelling a timer costs one step for each of its children. */
static void a_round_of_periodic_timers_costs_logarithmic_time_for_each(void **state)
{
	static struct model model;
	uint64_t steps = 0;

	for (unsigned i = 0; i < TIMERS; i++)
		timer_heap_add(&model.heap, &model.timers[i], i);
	for (unsigned i = 0; i < 16 * TIMERS; i++) {
		struct timer *timer = model.heap.first;

		steps += children_of(timer);
		timer_heap_add(&model.heap, timer, timer->deadline_ns + TIMERS);
	}
	assert_in_range(steps / (16 * TIMERS), 1, 2 * __builtin_ctz(TIMERS));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(timers_leave_by_deadline_and_then_in_order_of_arming),
		cmocka_unit_test(a_round_of_periodic_timers_costs_logarithmic_time_for_each),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
