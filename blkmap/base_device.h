/*
 * The lowest layer of a device, and the files that make it up:
 *
 *   device.c       opening and closing
 *   queue.c        sending commands, timeouts and completions
 *   scheduler.c    whose operation goes next, with capacity.c
 *   split.c        cutting an operation into aligned commands
 *   sync.c         what is durable, with shared_sync.c and idle_sync.c
 *   sampling.c     the samples for the estimate of a read's cost
 *   health.c       counters and state
 *   link.c         losing the source and reconnecting
 *   retry.c        the commands that were lost with a connection
 */
#pragma once

#include "blkmap/device.h"
#include "blkmap/scheduler.h"
#include "util/countdown.h"
#include "util/rng.h"
#include "util/worker.h"

#define MAX_QUEUE_DEPTH 256
#define BOUNCE_BYTES (256 * KIB)

/* A command, with what the queue knows about it. */
struct queue_entry {
	struct list link;	 /* On `idle` or `in_flight`, unless it is `untimed`. */
	struct device_io *owner; /* NULL once it has timed out. */
	uint64_t waited_ns, started_ns;
	uint64_t sync_through;
	int64_t result;
	bool near; /* A recent read. */
	struct flow *flow;
	struct capacity_command capacity;
	struct emulated_command emulated;
	struct task completed;
	_Alignas(16) struct command command; /* Last: the driver's struct goes on from here. */
};

/*
 * Unaligned pieces go through one buffer, one at a time. That is also what keeps two of them from
 * reading, changing and writing the same sector at once.
 */
struct bounce {
	struct device_io *owner; /* Or NULL. */
	struct list waiting;
	uint8_t *data;
	uint64_t offset_bytes; /* The aligned span on the device. */
	uint64_t length_bytes;
	uint64_t done_bytes;
	bool writing;
};

/* Spans the operations that failed lately after their retries. */
struct suspect_range {
	uint64_t start_bytes, end_bytes;
	uint64_t until_ns;
};

struct retries {
	struct list waiting;
	bool in_flight;
	bool hung_up; /* A retry ended the last connection; cleared by the next reconnect. */
	struct suspect_range reads, writes; /* New operations on these go the same way. */
};

/* Durability, as counts of completed commands that changed data. */
struct sync_state {
	uint64_t changes, synced_changes;
	uint64_t client_changes;	 /* The count at the last write or zero of a client. */
	uint64_t accepted_changes;	 /* An operator has accepted that these may be lost. */
	bool ever_synced, ever_accepted; /* Until either, an earlier server's writes are at risk. */
	uint64_t failed_change_ns; /* Not counted, but it may have landed in part. 0 once synced. */
	bool last_failed;
	bool in_flight;
	struct list waiting; /* For the sync in flight to end. */
};

/* The numbers are tickets. It is running while `begun` is ahead of `ended`. */
struct shared_sync {
	struct device_io io;
	uint64_t asked, begun, ended, succeeded;
	struct io_origin last_asker; /* The next sync goes in its name. */
	int err;		     /* For the tickets that have ended but not succeeded. */
	struct list waiting;
};

struct idle_sync {
	struct timer timer;
	struct device_io io; /* Running while its `done` is set. */
	uint64_t changed_ns;
};

struct sampling {
	struct recent_reads recent;
	bool alone;	     /* The last command that was sent found the device idle. */
	bool follows_change; /* The last one that came back changed data. */
	uint64_t took_ns;    /* Its time. */
	double budget_ns;
	uint64_t budget_at_ns;

	struct timer pause; /* While it is armed, commands go one at a time. */
	uint64_t patience_ns;
	uint64_t alone_at_ns, crowded; /* The last command that was alone, and the count since. */
	bool wants_more;

	uint64_t blind_reads, blind_ns; /* The reads since the last small one that was far. */
	bool probing, between_probes;	/* A command in between would take the head elsewhere. */
	uint32_t probes_left;
	uint64_t next_probe_ns;
	struct rng rng;
	struct device_io probe;
	uint8_t sink[512];
};

enum link_state {
	LINK_UP,
	LINK_DRAINING, /* Its commands have yet to come back. */
	LINK_STOPPING, /* The driver is leaving the loop. */
	LINK_DOWN,
	LINK_OPENING,
};

struct base_device {
	struct device device;
	struct layer layer;	     /* The lowest. */
	const struct driver *driver; /* NULL if the source is missing. */
	struct driver_handle *handle;
	struct task *stopped;	   /* Set by device_stop(). */
	uint64_t latency_guess_ns; /* The driver's. */
	char new_name[256];
	struct device *donor; /* It opened the source, and has the configuration's strings. */

	/* The queues. */
	struct scheduler scheduler;
	struct list unscheduled; /* These go first: they are nobody's, or others wait for them. */
	uint8_t *entries;
	struct list idle, in_flight; /* The latter oldest first. */
	uint32_t operations;	     /* Queued or in flight. */
	uint32_t in_flight_count;
	uint32_t timed_out;  /* Commands in flight whose operations have failed already. */
	uint64_t head_bytes; /* Where the last command sent ends. */
	uint64_t staged_bytes;
	struct countdown watchdog;   /* On the oldest command, from when it became the oldest. */
	struct queue_entry *untimed; /* The idle sync, until something waits for it; or NULL. */
	struct retries retries;
	uint64_t zero_limit_bytes, trim_limit_bytes; /* In flight at once. */
	struct list range_waiting;
	struct bounce bounce;
	struct emulator emulator;
	struct sampling sampling;

	struct sync_state sync;
	struct shared_sync shared_sync;
	struct idle_sync idle_sync;

	/* Faults. */
	bool latched; /* Writes may have been lost, so syncs fail until the error is cleared. */
	bool reads_failing, writes_failing;
	uint64_t shrunk_below_bytes; /* It was seen to end before this offset; or 0. */
	bool gone;		     /* Since SOURCE_GONE, no write or sync has succeeded. */
	bool fault_logged;
	uint64_t quiet_until_ns;
	char fault[256];
	char latch_cause[256];

	/* The link. */
	enum link_state link;
	bool taken;    /* By another host: it stays down until the error is cleared. */
	bool answered; /* The server has answered on this connection. */
	bool outage;   /* From a loss until the server answers, or is back and nothing waits. */
	bool in_grace; /* Operations wait for the source to come back, rather than fail. */
	struct countdown grace;
	struct timer reconnect;
	uint64_t backoff_ns; /* The last wait; 0 once the connection has been of use. */
	uint64_t connected_ns;
	enum {
		REOPENING_NONE,
		REOPENING_WANTED, /* The queue is held until all is synced. */
		REOPENING_RUNNING,
	} reopening;
	struct device_io last_sync; /* For that. Running while its `done` is set. */
	bool takes_growth;	    /* The source may be larger when it is next opened. */
	bool was_too_large;	    /* The last attempt was refused for that. */
	struct task drained, driver_stopped;
	struct worker *opener;
	struct job reopen;
	int reopen_err;
	struct error reopen_error;
};

static inline struct base_device *base_of(const struct device *device)
{
	return container_of(device, struct base_device, device);
}

/* health.c. `err` is what the command's result meant for its operation. */
void health_note_command(struct base_device *base, const struct io *command, int64_t result,
			 int err, uint64_t took_ns);
struct device_status health_status(const struct layer *layer);
bool health_is_reachable(const struct base_device *base);
void health_note_fault(struct base_device *base, const char *format, ...) PRINTF_LIKE(2, 3);
void health_note_recovery(struct base_device *base);
void health_latch(struct base_device *base, int err);
void health_invalidate(struct base_device *base);
void health_note_reconnect(struct base_device *base);

/* queue.c */
int queue_init(struct base_device *base);
void queue_submit(struct layer *layer, struct device_io *io);
void queue_reprioritize(struct layer *layer, struct io_origin origin);
void queue_dispatch(struct base_device *base);
void queue_fail_waiting(struct base_device *base, int err);
/* Why nothing can be sent, nor wait to be: a negative errno, or 0. */
int queue_unavailable(const struct base_device *base);
/* These take an operation that is on no list: go on with it, send a command for it, or end it. */
void queue_start(struct base_device *base, struct device_io *io);
void queue_launch(struct base_device *base, struct device_io *io, const struct io *command);
void queue_finish(struct base_device *base, struct device_io *io, int err);

/* sampling.c */
void sampling_init(struct sampling *sampling);
void sampling_note_launch(struct base_device *base, struct queue_entry *entry);
void sampling_note_result(struct base_device *base, const struct queue_entry *entry,
			  uint64_t took_ns); /* May submit a probe. */

static inline bool sampling_pauses(const struct base_device *base)
{
	return timer_armed(&base->sampling.pause);
}

static inline bool sampling_holds_queue(const struct base_device *base)
{
	return sampling_pauses(base) && (base->in_flight_count || base->sampling.between_probes);
}

static inline bool sampling_is_probe(const struct io *io)
{
	return io->op == IO_READ && io->origin.purpose == IO_FOR_DEVICE;
}

/* retry.c */
void retry_command_lost(struct base_device *base, const struct queue_entry *entry);
void retry_start(struct base_device *base, struct device_io *io); /* Nothing else is in flight. */
/* Fail those that have had a round of retries. The others get one more. */
void retry_give_up(struct base_device *base);
/* Whether it overlaps one that has failed lately, and so must be sent like a retry. */
bool retry_is_suspect(struct base_device *base, const struct io *io);
bool retry_has_suspects(const struct base_device *base);

/* sync.c */
bool sync_is_needed(const struct base_device *base);	       /* Some change is not durable yet. */
bool sync_has_changes_at_risk(const struct base_device *base); /* And its loss is not accepted. */
bool sync_is_given_up(const struct base_device *base);	       /* See `syncs_given_up`. */
void sync_note_change(struct base_device *base, const struct io *change);
void sync_accept_loss(struct base_device *base);
void sync_connection_ended(struct base_device *base);
/* Whether all that this sync must make durable is so already. It may still need a probe. */
bool sync_is_covered(const struct base_device *base, const struct device_io *io);
bool sync_needs_source(const struct base_device *base, const struct device_io *io);
void sync_start(struct base_device *base, struct device_io *io);
void sync_ahead_of(struct base_device *base, struct device_io *io); /* Before a retry. */
void sync_completed(struct base_device *base, const struct queue_entry *entry);

/* shared_sync.c */
void shared_sync_init(struct shared_sync *sync);
void shared_sync_ask(struct layer *layer, uint64_t ticket, struct io_origin origin);
void shared_sync_await(struct layer *layer, uint64_t ticket, struct device_io *io);

/* idle_sync.c */
void idle_sync_schedule(struct base_device *base);

/* split.c */
enum split_result {
	SPLIT_COMMAND, /* Send it. */
	SPLIT_DONE,
	SPLIT_NEEDS_BOUNCE,	/* Another operation has the buffer. */
	SPLIT_OVER_RANGE_LIMIT, /* Enough is being zeroed or trimmed already. */
};

void split_init(struct base_device *base);
enum split_result split_next(struct base_device *base, struct device_io *io, struct io *command);
/* Take in a command's result. Returns 0 to go on, or the operation's error. */
int split_advance(struct base_device *base, struct device_io *io, const struct io *command,
		  int64_t result);
/* Fit the length of later zeroes or trims to the time that this one took. */
void split_pace(struct base_device *base, const struct io *command, uint64_t took_ns);
bool split_is_aligned(const struct base_device *base, const struct io *io);

/* link.c */
void link_init(struct base_device *base);
int link_start(struct base_device *base, struct error *error);
void link_stop(struct base_device *base);
void link_cancel_timers(struct base_device *base);
void link_advance_reopening(struct base_device *base);
void link_note_result(struct base_device *base, enum io_op op, int64_t result);
void link_end_outage(struct base_device *base);
void link_drain(struct base_device *base);   /* Move on, if the last command is back. */
void link_reclaim(struct base_device *base); /* Open a source again that another host had taken. */
