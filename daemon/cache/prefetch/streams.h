/* The state that streams.c (detecting them) and read_ahead.c share. */
#pragma once

#include "daemon/cache/prefetch/prefetch.h"

#define CANDIDATE_BITS 7

/* Blocks read ahead of a stream. Once ready they are what a client would read. */
struct window {
	enum {
		WINDOW_IDLE,
		WINDOW_LOADING,
		WINDOW_READY
	} state;
	bool stale; /* Given up on while it was loading. */
	uint64_t asked_at_ns;
	struct range_lock lock;
	struct task submit;
	struct fetch fetch;
};

struct stream {
	uint64_t next_offset_bytes;
	uint64_t run_bytes;
	uint64_t missed_bytes;
	uint32_t requests;
	uint32_t seen_at; /* By the `clock` of its container's streams. */
};

struct streams {
	struct stream streams[STREAMS];
	uint32_t clock; /* Counts requests, and wraps. */
	uint32_t busy_windows;
	struct timer expiry;
	struct window windows[STREAMS][2];
	struct stream candidates[1 << CANDIDATE_BITS]; /* These have a cutoff, but no windows. */
};
