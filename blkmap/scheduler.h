/*
 * Shares a device's time. Each container has a flow, and the flow that has had the least device
 * time for its weight goes next: start-time fair queueing, after Goyal, Vin and Cheng (1996).
 * Background work has one queue for all, and a fixed share while clients want the device.
 *
 * An order is of use only if operations wait here rather than at the device. So a device that is
 * shared gets no more commands than keep it busy. One container by itself is never held back.
 */
#pragma once

#include "blkmap/capacity.h"
#include "blkmap/device_io.h"

struct flow;

struct scheduler {
	struct capacity capacity;
	const struct read_cost *cost;
	bool sampling; /* Set by the caller. A read that is to be a sample must not be the nearest.
			*/
	struct timer wakeup; /* Armed while operations are held back. */

	struct flow **flows; /* By owner. Each is made at its first operation. */
	uint32_t flow_count;
	struct timer_heap backlogged; /* The flows that have a queue, by virtual time. */
	uint64_t virtual_ns;	      /* The latest at which a flow was served. */
	uint32_t client_operations;   /* Of all flows, queued or in flight. */
	uint64_t client_completed_ns;
	const struct flow *last_submitter;
	uint64_t shared_until_ns;

	struct flow *served;	/* The last one. On a serial device it is its turn. */
	uint64_t idle_since_ns; /* While the device is kept idle for that flow; else 0. */

	struct list background;
	uint64_t background_due_ns;
};

/* When `wake` fires, scheduler_next() is worth asking again. */
void scheduler_init(struct scheduler *scheduler, const struct read_cost *cost,
		    void (*wake)(struct timer *wakeup));
void scheduler_destroy(struct scheduler *scheduler);

/*
 * Queue an operation: at the front of its queue if it has `begun`. False if it has no flow, because
 * it has no owner or memory is short. The caller then sends it unscheduled.
 */
bool scheduler_add(struct scheduler *scheduler, struct device_io *io, bool begun, uint64_t now_ns);

/* Take the operation that is to go now, if any. */
struct device_io *scheduler_next(struct scheduler *scheduler, struct loop *loop);

/* Move every queued operation to the end of this list. */
void scheduler_take_all(struct scheduler *scheduler, struct list *list);

/* See device_reprioritize(). */
void scheduler_reprioritize(struct scheduler *scheduler, struct io_origin origin, uint64_t now_ns);

/* For every command, scheduled or not. The first returns what the second needs as `flow`. */
struct flow *scheduler_note_launch(struct scheduler *scheduler, const struct io *command);
void scheduler_note_completion(struct scheduler *scheduler, struct flow *flow,
			       const struct io *command, uint64_t started_ns, uint64_t device_ns);
