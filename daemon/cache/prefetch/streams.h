/*
 * Sequential streams: telling them from random requests, reading ahead of them, and keeping long
 * ones out of the cache. What is read ahead waits beside the cache until a client asks for it, so a
 * wrong guess evicts nothing and the policy sees only real accesses.
 */
#pragma once

#include "daemon/cache/request.h"

#define STREAMS 8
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

/* The stream that a read or a write continues or begins. It holds until the next call. */
struct stream *stream_follow(const struct request *request);

/* Count a request that was not served from the cache. True if it should bypass it. */
bool stream_missed(struct stream *stream, const struct request *request);

/* After a read has missed. */
void read_ahead(const struct stream *stream, const struct request *request);

/* A finished fetch that holds this block, or NULL. */
const struct fetch *read_ahead_find(const struct container *container, uint64_t block);

/* These blocks are about to change, or are no longer to be trusted. */
void read_ahead_forget(struct container *container, uint64_t first_block, uint64_t end_block);
