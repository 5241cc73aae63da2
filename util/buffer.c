/* First fit over a bitmap of pages. */
#include "util/buffer.h"

#include <errno.h>
#include <stdlib.h>

int buffer_pool_init(struct buffer_pool *pool, size_t size_bytes)
{
	uint32_t pages = (uint32_t)(size_bytes / BUFFER_PAGE_BYTES);

	*pool = (struct buffer_pool){
		.freed = pool->freed,
		.buffers = calloc(pages, sizeof(*pool->buffers)),
		.taken = calloc(pages / 64 + 1, sizeof(*pool->taken)),
		.pages = pages,
	};
	if (pool->buffers && pool->taken && !arena_reserve(&pool->arena, size_bytes))
		return 0;
	buffer_pool_destroy(pool);
	return -ENOMEM;
}

void buffer_pool_destroy(struct buffer_pool *pool)
{
	arena_release(&pool->arena);
	free(pool->buffers);
	free(pool->taken);
	*pool = (struct buffer_pool){0};
}

/* The first page from `page` up to `end` that is `taken`, or not; else `end`. */
static uint32_t find_page(const struct buffer_pool *pool, uint32_t page, uint32_t end, bool taken)
{
	while (page < end) {
		uint64_t word = taken ? pool->taken[page / 64] : ~pool->taken[page / 64];

		word >>= page % 64;
		if (word)
			return (uint32_t)min_u64(page + (uint32_t)__builtin_ctzll(word), end);
		page = (page / 64 + 1) * 64;
	}
	return end;
}

static void flip_pages(struct buffer_pool *pool, uint32_t page, uint32_t count)
{
	while (count) {
		uint32_t bits = (uint32_t)min_u64(count, 64 - page % 64);

		pool->taken[page / 64] ^= UINT64_MAX >> (64 - bits) << page % 64;
		page += bits;
		count -= bits;
	}
}

struct buffer *buffer_get(struct buffer_pool *pool, size_t size_bytes)
{
	assert(size_bytes);
	if (size_bytes > (size_t)pool->pages * BUFFER_PAGE_BYTES - pool->used_bytes)
		return NULL;

	uint32_t pages = (uint32_t)((size_bytes - 1) / BUFFER_PAGE_BYTES + 1);
	uint32_t first = pool->lowest_free = find_page(pool, pool->lowest_free, pool->pages, false);

	while (pages <= pool->pages - first) {
		uint32_t end = find_page(pool, first, first + pages, true);

		if (end == first + pages) {
			flip_pages(pool, first, pages);
			pool->used_bytes += (size_t)pages * BUFFER_PAGE_BYTES;
			pool->buffers[first] = (struct buffer){
				.data = pool->arena.base + (size_t)first * BUFFER_PAGE_BYTES,
				.pool = pool,
				.pages = pages,
				.references = 1,
			};
			return &pool->buffers[first];
		}
		first = find_page(pool, end, pool->pages, false);
	}
	return NULL;
}

struct lone_buffer {
	struct buffer buffer;
	struct arena arena;
};

struct buffer *buffer_allocate(size_t size_bytes)
{
	struct lone_buffer *lone = malloc(sizeof(*lone));

	if (!lone || arena_reserve(&lone->arena, size_bytes)) {
		free(lone);
		return NULL;
	}
	lone->buffer = (struct buffer){
		.data = lone->arena.base,
		.pages = (uint32_t)((size_bytes - 1) / BUFFER_PAGE_BYTES + 1),
		.references = 1,
	};
	return &lone->buffer;
}

void buffer_charge(struct buffer *buffer, uint64_t *charged_bytes)
{
	buffer->charged_bytes = charged_bytes;
	*charged_bytes += (uint64_t)buffer->pages * BUFFER_PAGE_BYTES;
}

void buffer_uncharge(struct buffer *buffer)
{
	if (buffer->charged_bytes)
		*buffer->charged_bytes -= (uint64_t)buffer->pages * BUFFER_PAGE_BYTES;
	buffer->charged_bytes = NULL;
}

void buffer_put(struct buffer *buffer)
{
	if (!buffer)
		return;
	assert(buffer->references);
	if (--buffer->references)
		return;
	buffer_uncharge(buffer);
	if (!buffer->pool) {
		struct lone_buffer *lone = container_of(buffer, struct lone_buffer, buffer);

		arena_release(&lone->arena);
		free(lone);
		return;
	}

	struct buffer_pool *pool = buffer->pool;
	uint32_t first = (uint32_t)(buffer - pool->buffers);

	flip_pages(pool, first, buffer->pages);
	pool->used_bytes -= (size_t)buffer->pages * BUFFER_PAGE_BYTES;
	pool->lowest_free = (uint32_t)min_u64(pool->lowest_free, first);
	if (pool->freed)
		pool->freed(pool);
}
