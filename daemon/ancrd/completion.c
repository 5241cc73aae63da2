/* Lets starting and stopping read as a plain sequence of steps. */
#include "daemon/ancrd/lifecycle.h"

static void reach(struct task *task)
{
	container_of(task, struct completion, task)->reached = true;
}

struct task *completion_task(struct completion *completion)
{
	*completion = (struct completion){.task.run = reach};
	return &completion->task;
}

static void wake(struct timer *timer)
{
	(void)timer;
}

bool completion_wait(struct loop *loop, const struct completion *completion, uint64_t patience_ns)
{
	struct timer deadline = {.fire = wake};

	loop_arm(loop, &deadline, patience_ns);
	while (!completion->reached && timer_armed(&deadline))
		loop_turn(loop);
	timer_cancel(&deadline);
	return completion->reached;
}
