/*
 * Reading what no client has read yet: on request, or ahead of a sequential stream. Long streams
 * are also kept out of the cache. What is read ahead waits beside the cache until a client asks for
 * it, so a wrong guess evicts nothing and the policy sees only real accesses.
 */
#pragma once

#include "daemon/cache/request.h"

#define PREFETCH_STEP_BYTES BOUND(MIB, 16 * KIB)
#define STREAMS 8 /* Tracked in each container. */

struct stream;

/* REQUEST_PREFETCH. The second follows each step that has been fetched without an error. */
void prefetch_start(struct request *request);
void prefetch_fetched(struct request *request);

struct streams *streams_create(void); /* NULL if out of memory. */
void streams_destroy(struct streams *streams);

/* Whether a tracked stream ends at this offset. If so, gives its index and its length so far. */
bool streams_find(const struct streams *streams, uint64_t offset_bytes, uint32_t *index,
		  uint64_t *length_bytes);

/* The stream that a read or a write continues or begins. It holds until the next call. */
struct stream *stream_follow(const struct request *request);

/* Count a request that was not served from the cache. True if it should bypass it. */
bool stream_missed(struct stream *stream, const struct request *request);

/* After a read has missed. */
void read_ahead(const struct stream *stream, const struct request *request);

/* A finished fetch that holds this block, or NULL. */
const struct fetch *read_ahead_find(const struct container *container, uint64_t block);

/* These blocks are about to change, or have been invalidated. */
void read_ahead_forget(struct container *container, uint64_t first_block, uint64_t end_block);
