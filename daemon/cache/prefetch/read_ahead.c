/*
 * Each stream has two windows: one is read from while the other loads. They grow as the stream
 * does.
 */
#include "daemon/cache/prefetch/streams.h"

#include "daemon/cache/path.h"
#include "daemon/cache/staging.h"

#define SLOW_DEVICE_NS (500 * NS_PER_US)
#define AUTO_WINDOW_BYTES MIB
#define MIN_REQUESTS 4
#define EXPIRY_NS (2 * NS_PER_S)

#define WINDOWS (2 * STREAMS)

static struct window *window_at(struct streams *streams, unsigned index)
{
	return &streams->windows[index / 2][index % 2];
}

static struct window *windows_of(struct streams *streams, const struct stream *stream)
{
	for (unsigned i = 0; i < STREAMS; i++)
		if (stream == &streams->streams[i])
			return streams->windows[i];
	return NULL;
}

static bool overlaps(const struct window *window, uint64_t first_block, uint64_t end_block)
{
	return window->state != WINDOW_IDLE && window->fetch.range.first_block < end_block &&
	       first_block < window->fetch.range.end_block;
}

static void discard(struct window *window)
{
	struct streams *streams = window->fetch.container->streams;

	window->stale = true;
	if (window->state != WINDOW_READY)
		return;
	buffer_put(window->fetch.buffer);
	window->state = WINDOW_IDLE;
	if (!--streams->busy_windows)
		timer_cancel(&streams->expiry);
}

void read_ahead_forget(struct container *container, uint64_t first_block, uint64_t end_block)
{
	for (unsigned i = 0; container->streams->busy_windows && i < WINDOWS; i++)
		if (overlaps(window_at(container->streams, i), first_block, end_block))
			discard(window_at(container->streams, i));
}

const struct fetch *read_ahead_find(const struct container *container, uint64_t block)
{
	for (unsigned i = 0; container->streams->busy_windows && i < WINDOWS; i++) {
		const struct window *window = window_at(container->streams, i);

		if (window->state == WINDOW_READY && overlaps(window, block, block + 1))
			return &window->fetch;
	}
	return NULL;
}

static void expire(struct timer *timer)
{
	struct streams *streams = container_of(timer, struct streams, expiry);
	struct loop *loop = NULL;

	for (unsigned i = 0; i < WINDOWS; i++) {
		struct window *window = window_at(streams, i);

		if (window->state == WINDOW_IDLE)
			continue;
		loop = window->fetch.container->cache->loop;
		if (loop_now_ns(loop) - window->asked_at_ns >= EXPIRY_NS)
			discard(window);
	}
	if (loop && streams->busy_windows)
		loop_arm(loop, timer, EXPIRY_NS);
}

static void loaded(struct fetch *fetch, int err)
{
	struct window *window = container_of(fetch, struct window, fetch);

	range_unlock(&fetch->container->locks, &window->lock);
	window->state = WINDOW_READY;
	if (err || window->stale)
		discard(window);
	container_release(fetch->container);
}

static void submit(struct task *task)
{
	struct fetch *fetch = &container_of(task, struct window, submit)->fetch;

	fetch_submit(fetch, container_origin(fetch->container, IO_FOR_READ_AHEAD));
}

/* It is only a guess, so it waits for neither a buffer nor a lock. */
static void load(struct container *container, struct window *window, uint64_t first_block,
		 uint64_t end_block)
{
	struct streams *streams = container->streams;
	struct loop *loop = container->cache->loop;
	struct buffer *buffer = staging_spare(container, block_offset(container, first_block),
					      block_offset(container, end_block - first_block));

	window->lock = (struct range_lock){
		.kind = LOCK_READ_DEVICE,
		.range.first_block = first_block,
		.range.end_block = end_block,
	};
	if (!buffer || !range_try_lock(&container->locks, &window->lock)) {
		buffer_put(buffer);
		return;
	}
	container_hold(container);
	window->state = WINDOW_LOADING;
	window->stale = false;
	window->asked_at_ns = loop_now_ns(loop);
	window->fetch = (struct fetch){
		.container = container,
		.buffer = buffer,
		.data = buffer->data,
		.range.first_block = first_block,
		.range.end_block = end_block,
		.ahead = true,
		.done = loaded,
	};
	fetch_open(&window->fetch);
	/* Behind the miss that led here, which lies just before it on the disk. */
	window->submit.run = submit;
	loop_defer(loop, &window->submit);
	streams->expiry.fire = expire;
	if (!streams->busy_windows++)
		loop_arm(loop, &streams->expiry, EXPIRY_NS);
}

static uint64_t window_blocks(const struct stream *stream, const struct request *request)
{
	const struct container *container = request->container;
	const struct device *device = map_extent_at(&container->map, request->offset_bytes)->device;
	uint64_t max_bytes = container->settings.read_ahead_bytes;

	if (stream->requests < MIN_REQUESTS || device_faulty(device))
		return 0;
	if (max_bytes == SETTING_AUTO)
		max_bytes = device_latency_ns(device) >= SLOW_DEVICE_NS &&
					    request_mode(request)->admits_reads
				    ? AUTO_WINDOW_BYTES
				    : 0;
	max_bytes = min_u64(min_u64(max_bytes, READ_AHEAD_MAX_BYTES), 2 * stream->run_bytes);
	return align_up(max_bytes, container->cache->config.block_bytes) >>
	       container->cache->block_shift;
}

void read_ahead(const struct stream *stream, const struct request *request)
{
	struct container *container = request->container;
	struct window *pair = windows_of(container->streams, stream);
	uint64_t blocks = window_blocks(stream, request);
	uint64_t front = stream->next_offset_bytes >> container->cache->block_shift;

	if (!blocks || !pair)
		return;
	/* Used up, or left over from another stream. */
	for (struct window *window = pair; window < pair + 2; window++)
		if (window->state == WINDOW_READY &&
		    !overlaps(window, request->first_block, front + 2 * blocks))
			discard(window);

	struct window *spare = &pair[pair[0].state != WINDOW_IDLE];
	const struct window *other = &pair[spare == pair];
	uint64_t first = max_u64(front, request->end_block);

	if (overlaps(other, first, first + 1))
		first = other->fetch.range.end_block;

	uint64_t end = min_u64(first + blocks, container_end_block(container));

	if (overlaps(other, first, end))
		end = other->fetch.range.first_block;
	if (spare->state == WINDOW_IDLE && first < end)
		load(container, spare, first, end);
}
