/*
 * A device as maps and the cache see it: an opaque handle. Operations and questions go to the top
 * of its stack of layers (layer.h), so callers cannot tell a layer's answer from the backend's.
 */
#pragma once

#include <errno.h>

#include "blkmap/io.h"
#include "policy/read_cost.h"
#include "util/loop.h"

struct device;
struct device_io;
struct layer;

const char *device_name(const struct device *device);
struct loop *device_loop(const struct device *device);

/* Two errors with a meaning of their own. Not -ENODATA, which is the kernel's for a bad sector. */
#define SOURCE_SHRUNK (-ERANGE) /* It is shorter than when it was opened. */
#define SOURCE_GONE (-EIDRM)	/* What is written to it would not be found again. */

/* For the layer above the base device, which so needs no memory for an operation that it follows.
 */
struct layer_state {
	struct layer *layer;
	void (*done)(struct device_io *io,
		     int err); /* The caller's, while the layer has its own. */
	struct list link;
	uint64_t progress;
	uint32_t parts;
	bool maybe_lost; /* A change, even if it succeeds. */
};

/*
 * Callers never have two operations running on the same bytes unless both only read. A layer may
 * shorten a read, a status or a client's write, by lowering its length. A map then submits the
 * rest.
 */
struct device_io {
	struct io io;
	void (*done)(struct device_io *io, int err);

	/* Set before `done` runs. It falls short on an error, or if a status table is full. */
	uint64_t done_bytes;

	struct layer_state above;

	/* These belong to the layer that has the operation. */
	struct task task;
	uint64_t submitted_ns, waiting_since_ns;
	int err;
	bool had_retry_round; /* It was lost with a connection, or has waited out a round. */
	bool was_lost_alone;  /* On its last retry, by a connection that had answered others. */
	union {
		uint64_t sync_through; /* The count of writes that a sync must cover. */
		bool write_zeroes;     /* The source cannot zero by itself. */
	};
};

/* `done` runs exactly once, from the loop. */
void device_submit(struct device *device, struct device_io *io);

/*
 * The owner's queued operations take this origin's weight. If it is awaited, those with its purpose
 * stop yielding.
 */
void device_reprioritize(struct device *device, struct io_origin origin);

/* Queue an operation's `done` with this result, without sending it any further. */
void device_complete(struct device *device, struct device_io *io, int err);

/*
 * A sync in two halves, so that a caller can start it on many devices at once with no memory for
 * each. Whoever asks while one runs shares the next. The ticket, from loop_next_serial(), marks the
 * moment of asking: what had completed by then must become durable. Tickets come in rising order.
 */
void device_ask_sync(struct device *device, uint64_t ticket, struct io_origin origin);
/* `io` is the asker's sync. `done` runs, from the loop, once one that covers the ticket ends. */
void device_await_sync(struct device *device, uint64_t ticket, struct device_io *io);

enum device_state {
	DEVICE_OK,
	DEVICE_FAILED,
	DEVICE_RECONNECTING,
	DEVICE_MISSING,
};

struct device_status {
	enum device_state state;
	const char *fault; /* Why the state is not ok, or "". */
	bool reachable;	   /* Commands reach the source, so their errors are the source's own. */
	bool latched; /* Writes may have been lost, so syncs fail until the error is cleared. */
	/*
	 * The last sync failed, that loss is accepted, and nothing was written since. A sync that
	 * nobody has asked for could only latch it again, and end a move off it.
	 */
	bool syncs_given_up;
	bool takes_deferred_writes; /* A write that waits in the cache could be stored some day. */
	bool has_unsynced_client_writes; /* Or zeroes, at the source; or an earlier server may have.
					  */
	uint32_t alignment_bytes;	 /* A smaller write needs a read-modify-write. */
	uint64_t losses;       /* Times that unsynced writes may have been lost. Never reset. */
	uint64_t staged_bytes; /* In transfers of write-back and moves, queued or in flight. */
};

struct device_status device_status(const struct device *device);

static inline enum device_state device_state(const struct device *device)
{
	return device_status(device).state;
}

static inline bool device_faulty(const struct device *device)
{
	return device_state(device) != DEVICE_OK;
}

static inline const char *device_fault(const struct device *device)
{
	return device_status(device).fault;
}

static inline bool device_reachable(const struct device *device)
{
	return device_status(device).reachable;
}

static inline bool device_unreachable(const struct device *device)
{
	return !device_reachable(device);
}

static inline bool device_latched(const struct device *device)
{
	return device_status(device).latched;
}

static inline bool device_takes_deferred_writes(const struct device *device)
{
	return device_status(device).takes_deferred_writes;
}

/* Writes may have been lost, for the given reason. */
void device_latch(struct device *device, const char *cause);

/* The live estimate. Valid until the device is closed. */
const struct read_cost *device_read_cost(const struct device *device);

static inline uint64_t device_latency_ns(const struct device *device)
{
	return (uint64_t)device_read_cost(device)->wait_ns;
}

/* What a read of this range would cost if a layer answered it from its own copy; or else NULL. */
const struct read_cost *device_cached_cost(const struct device *device, uint64_t offset_bytes,
					   uint64_t length_bytes);

/* Whole blocks that a client has just read. No change of them is running. */
struct offer {
	uint64_t offset_bytes, length_bytes;
	uint64_t extent_offset_bytes, extent_bytes; /* The extent that they lie in. */
	uint64_t request_bytes, run_bytes;	    /* The read, and its stream so far. */
	double priority;
	bool was_cached; /* By device_cached_cost(), when it was read. */
	/* What the device holds of one of them, or NULL if that is not known. */
	const uint8_t *(*block_data)(const struct offer *offer, uint64_t skip_bytes);
};

/* A layer may keep a copy, which it makes at once. */
void device_offer(struct device *device, const struct offer *offer);

/* Whoever depends on a device. Each function may be NULL. */
struct device_watcher {
	struct list link;
	/* What the device holds may differ from what was read from it or written to it. */
	void (*invalidate)(struct device_watcher *watcher);
	/* The same, only because it was away. If this is NULL, `invalidate` runs. */
	void (*reconnected)(struct device_watcher *watcher);
	/* Another host has had it, so what is still unwritten must never be written. */
	void (*discard_dirty)(struct device_watcher *watcher);
	/* Runs before anybody else hears that writes may be lost. */
	void (*latched)(struct device_watcher *watcher);
	/* Do this read from its own copy, if that is whole and no older than any finished write. */
	bool (*recall)(struct device_watcher *watcher, const struct io *read);
};

/* For data that a layer has lost: whether a watcher could recall it. */
bool device_recall(struct device *device, const struct io *read);

/* Watchers are called in the order in which they joined. To leave, list_remove() the link. */
void device_watch(struct device *device, struct device_watcher *watcher);
