/*
 * Page-aligned buffers out of a fixed arena. The lowest free pages go first, so a pool takes only
 * as much RAM as its busiest moment needed. Buffers are reference-counted, because a hung device
 * holds one after its request has failed.
 */
#pragma once

#include "util/arena.h"

#define BUFFER_PAGE_BYTES 4096

struct buffer_pool;

struct buffer {
	uint8_t *data;
	struct buffer_pool *pool; /* NULL if it has memory of its own. */
	uint64_t *charged_bytes;  /* Or NULL. */
	uint32_t pages;
	uint32_t references;
};

struct buffer_pool {
	/* If set, runs inside buffer_put() whenever room appears. It should only queue a task. */
	void (*freed)(struct buffer_pool *pool);
	size_t used_bytes;

	struct arena arena;
	struct buffer *buffers; /* By first page. */
	uint64_t *taken;	/* A bit for each page. */
	uint32_t pages;
	uint32_t lowest_free; /* No page below this one is free. */
};

/* On a zeroed struct, in which `freed` may be set. Returns 0 or -ENOMEM. */
int buffer_pool_init(struct buffer_pool *pool, size_t size_bytes);
void buffer_pool_destroy(struct buffer_pool *pool);

/* One reference to at least `size_bytes` (above 0) of stale bytes, or NULL if there is no room. */
struct buffer *buffer_get(struct buffer_pool *pool, size_t size_bytes);

/* The same outside any pool, which is slow. The caller bounds their number. */
struct buffer *buffer_allocate(size_t size_bytes);

/* Add its size to a counter, until it is uncharged or its last reference is put. */
void buffer_charge(struct buffer *buffer, uint64_t *charged_bytes);
void buffer_uncharge(struct buffer *buffer);

static inline struct buffer *buffer_hold(struct buffer *buffer)
{
	if (buffer)
		buffer->references++;
	return buffer;
}

void buffer_put(struct buffer *buffer); /* Harmless on NULL. */
