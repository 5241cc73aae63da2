/* Loads and keeps the windows that policy/streams.h asks for. */
#include <stdlib.h>

#include "daemon/cache/path.h"
#include "daemon/cache/prefetch/prefetch.h"

#define EXPIRY_NS (2 * NS_PER_S)

/* A window's blocks. Once ready they are what a client would read. */
struct window_data {
	bool stale; /* Given up on while it was loading. */
	uint64_t asked_at_ns;
	struct task submit;
	struct fetch fetch;
};

struct read_ahead {
	uint32_t busy_windows;
	struct streams streams;
	struct timer expiry;
	struct window_data data[WINDOWS];
};

struct streams *streams_create(void)
{
	struct read_ahead *ahead = calloc(1, sizeof(*ahead));

	return ahead ? &ahead->streams : NULL;
}

static struct read_ahead *ahead_of(struct streams *streams)
{
	return container_of(streams, struct read_ahead, streams);
}

void streams_destroy(struct streams *streams)
{
	if (streams)
		free(ahead_of(streams));
}

static struct window_data *data_of(struct streams *streams, const struct window *window)
{
	return &ahead_of(streams)->data[window - streams->windows];
}

static void discard(struct streams *streams, struct window *window)
{
	struct read_ahead *ahead = ahead_of(streams);

	data_of(streams, window)->stale = true;
	if (window->state != WINDOW_READY)
		return;
	buffer_put(data_of(streams, window)->fetch.buffer);
	window->state = WINDOW_IDLE;
	if (!--ahead->busy_windows)
		timer_cancel(&ahead->expiry);
}

void read_ahead_forget(struct container *container, uint64_t first_block, uint64_t end_block)
{
	struct streams *streams = container->streams;

	for (unsigned i = 0; ahead_of(streams)->busy_windows && i < WINDOWS; i++)
		if (window_overlaps(&streams->windows[i], first_block, end_block))
			discard(streams, &streams->windows[i]);
}

const struct fetch *read_ahead_find(const struct container *container, uint64_t block)
{
	const struct read_ahead *ahead = ahead_of(container->streams);

	for (unsigned i = 0; ahead->busy_windows && i < WINDOWS; i++) {
		const struct window *window = &ahead->streams.windows[i];

		if (window->state == WINDOW_READY && window_overlaps(window, block, block + 1))
			return &ahead->data[i].fetch;
	}
	return NULL;
}

static void expire(struct timer *timer)
{
	struct read_ahead *ahead = container_of(timer, struct read_ahead, expiry);
	struct loop *loop = NULL;

	for (unsigned i = 0; i < WINDOWS; i++) {
		if (ahead->streams.windows[i].state == WINDOW_IDLE)
			continue;
		loop = ahead->data[i].fetch.container->cache->loop;
		if (loop_now_ns(loop) - ahead->data[i].asked_at_ns >= EXPIRY_NS)
			discard(&ahead->streams, &ahead->streams.windows[i]);
	}
	if (loop && ahead->busy_windows)
		loop_arm(loop, timer, EXPIRY_NS);
}

static void loaded(struct fetch *fetch, int err)
{
	struct streams *streams = fetch->container->streams;
	const struct window_data *data = container_of(fetch, struct window_data, fetch);
	struct window *window = &streams->windows[data - ahead_of(streams)->data];

	range_unlock(&fetch->container->locks, &fetch->lock);
	window->state = WINDOW_READY;
	if (err || data->stale)
		discard(streams, window);
	container_release(fetch->container);
}

static void submit(struct task *task)
{
	struct fetch *fetch = &container_of(task, struct window_data, submit)->fetch;

	fetch_submit(fetch, container_origin(fetch->container, IO_FOR_READ_AHEAD));
}

static void load(struct container *container, struct window *window)
{
	struct read_ahead *ahead = ahead_of(container->streams);
	struct window_data *data = data_of(container->streams, window);
	struct loop *loop = container->cache->loop;

	*data = (struct window_data){
		.asked_at_ns = loop_now_ns(loop),
		.submit.run = submit,
		.fetch = {.container = container, .ahead = true, .done = loaded},
	};
	if (!fetch_try_reserve(&data->fetch, window->first_block, window->end_block))
		return;
	container_hold(container);
	window->state = WINDOW_LOADING;
	fetch_open(&data->fetch);
	/* Behind the miss that led here, which lies just before it on the disk. */
	loop_defer(loop, &data->submit);
	ahead->expiry.fire = expire;
	if (!ahead->busy_windows++)
		loop_arm(loop, &ahead->expiry, EXPIRY_NS);
}

static uint64_t window_bytes(const struct stream *stream, const struct request *request)
{
	const struct container *container = request->container;
	const struct extent *extent = map_extent_at(&container->map, request->offset_bytes);
	uint64_t setting_bytes = container->settings.read_ahead_bytes;

	if (setting_bytes == SETTING_AUTO && !request_mode(request)->admits_reads)
		return 0;

	uint64_t bytes =
		streams_window_bytes(container->streams, stream, setting_bytes, extent->read_cost);

	return bytes && !device_faulty(extent->device) ? bytes : 0;
}

const struct stream *stream_follow(struct request *request)
{
	const struct container *container = request->container;
	uint64_t cutoff_bytes = container->settings.sequential_cutoff_bytes;
	const struct stream *stream =
		streams_follow(container->streams, request->offset_bytes, request->length_bytes);

	request->run_bytes = stream->run_bytes;
	request->bypass = cutoff_bytes && stream->run_bytes > cutoff_bytes;
	request->streamed = stream->requests > 1 && window_bytes(stream, request);
	return stream;
}

void read_ahead(const struct stream *stream, const struct request *request)
{
	struct container *container = request->container;
	struct stream_miss miss = {
		.stream = stream,
		.window_bytes = window_bytes(stream, request),
		.block_bytes = container->cache->config.block_bytes,
		.first_block = request->first_block,
		.end_block = request->end_block,
		.container_end_block = container_end_block(container),
	};
	struct window *window = streams_read_ahead(container->streams, &miss, discard);

	if (window)
		load(container, window);
}
