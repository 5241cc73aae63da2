/*
 * Every request is a candidate, filed under the offset where it ends. One that is continued twice
 * becomes one of the few streams that are tracked, so random requests displace none.
 */
#include "policy/streams.h"

#define CONFIRM_REQUESTS 3
#define IDLE_REQUESTS 64
#define ESTABLISHED_BYTES (256 * KIB)
#define MAX_DISORDER_BYTES MIB
#define READ_AHEAD_MIN_REQUESTS 4
#define AUTO_WINDOW_BYTES MIB

/* Several connections deliver a stream slightly out of order. */
static bool continues(const struct stream *stream, uint64_t offset_bytes, uint64_t length_bytes)
{
	uint64_t slack = stream->run_bytes < ESTABLISHED_BYTES
				 ? 0
				 : min_u64(4 * length_bytes, MAX_DISORDER_BYTES);

	return offset_bytes + slack - stream->next_offset_bytes <= 2 * slack;
}

/* Fibonacci hashing: the multiplier is 2^64 over the golden ratio. */
static struct stream *candidate_at(struct streams *streams, uint64_t offset_bytes)
{
	return &streams->candidates[offset_bytes * 0x9e3779b97f4a7c15 >> (64 - CANDIDATE_BITS)];
}

static void extend(struct stream *stream, uint64_t end_bytes, uint32_t now)
{
	/* Going over the same bytes again does not make a stream longer. */
	if (end_bytes > stream->next_offset_bytes) {
		stream->run_bytes += end_bytes - stream->next_offset_bytes;
		stream->next_offset_bytes = end_bytes;
	}
	stream->requests += stream->requests < UINT32_MAX;
	stream->seen_at = now;
}

/* The stream that has been idle longest, but is not just waiting for the device; or NULL. */
static struct stream *idle_stream(struct streams *streams)
{
	struct stream *idlest = NULL;
	uint32_t longest = IDLE_REQUESTS;

	for (unsigned i = 0; i < STREAMS; i++) {
		struct stream *stream = &streams->streams[i];
		const struct window *pair = &streams->windows[2 * i];

		if (!stream->requests)
			return stream;
		if (streams->clock - stream->seen_at > longest && pair[0].state != WINDOW_LOADING &&
		    pair[1].state != WINDOW_LOADING) {
			longest = streams->clock - stream->seen_at;
			idlest = stream;
		}
	}
	return idlest;
}

/* The tracked stream that a request continues, or NULL. */
static struct stream *find_tracked(struct streams *streams, uint64_t offset_bytes,
				   uint64_t length_bytes)
{
	for (unsigned i = 0; i < STREAMS; i++)
		if (continues(&streams->streams[i], offset_bytes, length_bytes))
			return &streams->streams[i];
	return NULL;
}

struct stream *streams_follow(struct streams *streams, uint64_t offset_bytes, uint64_t length_bytes)
{
	struct stream *stream = find_tracked(streams, offset_bytes, length_bytes);

	streams->clock++;
	if (stream) {
		extend(stream, offset_bytes + length_bytes, streams->clock);
		return stream;
	}

	struct stream *earlier = candidate_at(streams, offset_bytes);
	struct stream candidate = {.next_offset_bytes = offset_bytes};

	if (earlier->next_offset_bytes == offset_bytes) {
		candidate = *earlier;
		*earlier = (struct stream){0};
	}
	extend(&candidate, offset_bytes + length_bytes, streams->clock);
	stream = candidate.requests >= CONFIRM_REQUESTS ? idle_stream(streams) : NULL;
	if (!stream)
		stream = candidate_at(streams, candidate.next_offset_bytes);
	*stream = candidate;
	return stream;
}

uint64_t streams_run_bytes(struct streams *streams, uint64_t offset_bytes, uint64_t length_bytes)
{
	const struct stream *tracked = find_tracked(streams, offset_bytes, length_bytes);
	const struct stream *earlier = candidate_at(streams, offset_bytes);

	if (tracked)
		return tracked->run_bytes;
	return earlier->next_offset_bytes == offset_bytes ? earlier->run_bytes : 0;
}

static bool is_tracked(const struct streams *streams, const struct stream *stream)
{
	return stream < streams->streams + STREAMS;
}

uint64_t streams_window_bytes(const struct streams *streams, const struct stream *stream,
			      uint64_t setting_bytes, const struct read_cost *cost)
{
	if (stream->requests < READ_AHEAD_MIN_REQUESTS || !is_tracked(streams, stream))
		return 0;
	if (setting_bytes == SIZE_AUTO)
		setting_bytes = read_cost_is_slow(cost) ? AUTO_WINDOW_BYTES : 0;
	return min_u64(min_u64(setting_bytes, READ_AHEAD_MAX_BYTES), 2 * stream->run_bytes);
}

struct window *streams_read_ahead(struct streams *streams, const struct stream_miss *miss,
				  void (*discard)(struct streams *streams, struct window *window))
{
	struct window *pair = &streams->windows[2 * (miss->stream - streams->streams)];
	uint64_t blocks = align_up(miss->window_bytes, miss->block_bytes) / miss->block_bytes;
	uint64_t front = miss->stream->next_offset_bytes / miss->block_bytes;

	/* Used up, or left over from another stream. */
	for (struct window *window = pair; window < pair + 2; window++)
		if (window->state == WINDOW_READY &&
		    !window_overlaps(window, miss->first_block, front + 2 * blocks))
			discard(streams, window);

	struct window *spare = &pair[pair[0].state != WINDOW_IDLE];
	const struct window *other = &pair[spare == pair];
	uint64_t first = max_u64(front, miss->end_block);

	if (window_overlaps(other, first, first + 1))
		first = other->end_block;

	uint64_t end = min_u64(first + blocks, miss->container_end_block);

	if (window_overlaps(other, first, end))
		end = other->first_block;
	if (spare->state != WINDOW_IDLE || first >= end)
		return NULL;
	*spare = (struct window){.first_block = first, .end_block = end};
	return spare;
}
