/*
 * Finds the sequential streams among a container's requests, and decides what to read ahead of
 * them. Each has two windows: one is read from while the other loads. They grow as the stream does.
 */
#pragma once

#include "policy/read_cost.h"
#include "util/units.h"

#define STREAMS 8 /* Tracked in each container. */
#define WINDOWS (2 * STREAMS)
#define CANDIDATE_BITS 7
#define READ_AHEAD_MAX_BYTES (4 * MIB)

struct stream {
	uint64_t next_offset_bytes;
	uint64_t run_bytes;
	uint32_t requests;
	uint32_t seen_at; /* By the `clock` of its container's streams. */
};

/* Blocks read ahead of a stream. The host, which reads and keeps them, sets the state. */
struct window {
	enum {
		WINDOW_IDLE,
		WINDOW_LOADING,
		WINDOW_READY
	} state;
	uint64_t first_block, end_block;
};

/* A zeroed struct has none. */
struct streams {
	struct stream streams[STREAMS];
	uint32_t clock; /* Counts requests, and wraps. */
	struct window windows[WINDOWS];
	struct stream candidates[1 << CANDIDATE_BITS]; /* These have no windows. */
};

/* The stream that a read or a write continues or begins. It holds until the next call. */
struct stream *streams_follow(struct streams *streams, uint64_t offset_bytes,
			      uint64_t length_bytes);

/* The length so far of the stream that such a request would continue, or 0. */
uint64_t streams_run_bytes(struct streams *streams, uint64_t offset_bytes, uint64_t length_bytes);

/* How long a window of this stream should be, under a setting that may be SIZE_AUTO. 0: none. */
uint64_t streams_window_bytes(const struct streams *streams, const struct stream *stream,
			      uint64_t setting_bytes, const struct read_cost *cost);

/* A read that has missed, in a stream that should have windows of `window_bytes`. */
struct stream_miss {
	const struct stream *stream;
	uint64_t window_bytes;
	uint32_t block_bytes;
	uint64_t first_block, end_block;
	uint64_t container_end_block;
};

/*
 * Has the host `discard` the windows that the stream has no more use for. Returns an idle one, with
 * the blocks that should be loaded into it, or NULL.
 */
struct window *streams_read_ahead(struct streams *streams, const struct stream_miss *miss,
				  void (*discard)(struct streams *streams, struct window *window));

static inline bool window_overlaps(const struct window *window, uint64_t first_block,
				   uint64_t end_block)
{
	return window->state != WINDOW_IDLE && window->first_block < end_block &&
	       first_block < window->end_block;
}
