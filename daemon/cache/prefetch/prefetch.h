/*
 * Reading what no client has read yet: on request, around a miss, or ahead of a sequential stream.
 * What is read ahead waits beside the cache until a client asks for it, so a wrong guess evicts
 * nothing, and it works in every mode.
 */
#pragma once

#include "daemon/cache/request.h"
#include "policy/streams.h"

#define PREFETCH_STEP_BYTES BOUND(MIB, 16 * KIB)

/* REQUEST_PREFETCH. The second follows each step that has been fetched without an error. */
void prefetch_start(struct request *request);
void prefetch_fetched(struct request *request);

struct streams *streams_create(void); /* NULL if out of memory. */
void streams_destroy(struct streams *streams);

/* Add a read or a write to its stream, and set `bypass` and `streamed`. */
const struct stream *stream_follow(struct request *request);

/* After a read with `streamed` has missed, and before the next stream_follow(). */
void read_ahead(const struct stream *stream, const struct request *request);

/* A finished fetch that holds this block, or NULL. */
const struct fetch *read_ahead_find(const struct container *container, uint64_t block);

/* These blocks are about to change, or have been invalidated. */
void read_ahead_forget(struct container *container, uint64_t first_block, uint64_t end_block);

/*
 * Give a read's fetch the neighbours of its `wanted` blocks too, with a buffer and a `done` for
 * them. False if that does not pay, or cannot be done at once.
 */
bool neighbours_widen(struct fetch *fetch, const struct request *request);

/* A read has been served. But for fetch-around, it would have needed the device for these. */
void neighbours_learn(const struct request *request, struct block_span missed);
