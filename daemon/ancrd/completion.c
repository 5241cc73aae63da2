/* Lets starting and stopping read as a plain sequence of steps. */
#include "daemon/ancrd/lifecycle.h"

static void reach(struct task *task)
{
	container_of(task, struct milestone, task)->reached = true;
}

struct task *milestone_task(struct milestone *milestone)
{
	*milestone = (struct milestone){.task.run = reach};
	return &milestone->task;
}

static void wake(struct timer *timer)
{
	(void)timer;
}

bool milestone_wait(struct loop *loop, const struct milestone *milestone, uint64_t patience_ns)
{
	struct timer deadline = {.fire = wake};

	loop_arm(loop, &deadline, patience_ns);
	while (!milestone->reached && timer_armed(&deadline))
		loop_turn(loop);
	timer_cancel(&deadline);
	return milestone->reached;
}
