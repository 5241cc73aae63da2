/*
 * Every request is a candidate, filed under the offset where it ends. One that is continued twice
 * becomes one of the few streams that are tracked, so random requests displace none.
 */
#include "daemon/cache/prefetch/streams.h"

#include <stdlib.h>

#include "daemon/cache/path.h"

#define CONFIRM_REQUESTS 3
#define IDLE_REQUESTS 64
#define ESTABLISHED_BYTES (256 * KIB)
#define MAX_DISORDER_BYTES MIB
#define MIN_AUTO_CUTOFF_BYTES (4 * MIB)

struct streams *streams_create(void)
{
	return calloc(1, sizeof(struct streams));
}

void streams_destroy(struct streams *streams)
{
	free(streams);
}

bool streams_find(const struct streams *streams, uint64_t offset_bytes, uint32_t *index,
		  uint64_t *length_bytes)
{
	for (uint32_t i = 0; i < STREAMS; i++) {
		if (streams->streams[i].next_offset_bytes == offset_bytes) {
			*index = i;
			*length_bytes = streams->streams[i].run_bytes;
			return true;
		}
	}
	return false;
}

/* Several connections deliver a stream slightly out of order. */
static bool continues(const struct stream *stream, const struct request *request)
{
	uint64_t slack = stream->run_bytes < ESTABLISHED_BYTES
				 ? 0
				 : min_u64(4 * request->length_bytes, MAX_DISORDER_BYTES);

	return request->offset_bytes + slack - stream->next_offset_bytes <= 2 * slack;
}

/* Fibonacci hashing: the multiplier is 2^64 over the golden ratio. */
static struct stream *candidate_at(struct streams *streams, uint64_t offset_bytes)
{
	return &streams->candidates[offset_bytes * 0x9e3779b97f4a7c15 >> (64 - CANDIDATE_BITS)];
}

static void extend(struct stream *stream, const struct request *request, uint32_t now)
{
	uint64_t end_bytes = request->offset_bytes + request->length_bytes;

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
		const struct window *pair = streams->windows[i];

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

struct stream *stream_follow(const struct request *request)
{
	struct streams *streams = request->container->streams;
	struct stream *stream;

	streams->clock++;
	for (stream = streams->streams; stream < streams->streams + STREAMS; stream++) {
		if (continues(stream, request)) {
			extend(stream, request, streams->clock);
			return stream;
		}
	}

	struct stream *earlier = candidate_at(streams, request->offset_bytes);
	struct stream candidate = {.next_offset_bytes = request->offset_bytes};

	if (earlier->next_offset_bytes == request->offset_bytes) {
		candidate = *earlier;
		*earlier = (struct stream){0};
	}
	extend(&candidate, request, streams->clock);
	stream = candidate.requests >= CONFIRM_REQUESTS ? idle_stream(streams) : NULL;
	if (!stream)
		stream = candidate_at(streams, candidate.next_offset_bytes);
	*stream = candidate;
	return stream;
}

bool stream_missed(struct stream *stream, const struct request *request)
{
	const struct cache *cache = request->container->cache;
	uint64_t cutoff_bytes = request->container->settings.sequential_cutoff_bytes;
	uint64_t missed_before = min_u64(stream->missed_bytes, stream->run_bytes);

	stream->missed_bytes += request->length_bytes;
	if (cutoff_bytes != SETTING_AUTO)
		return cutoff_bytes && stream->run_bytes > cutoff_bytes;
	/* Write-back is how small sequential writes become large ones. */
	if (request->type == REQUEST_WRITE && request_mode(request)->defers_writes)
		return false;
	/* Only misses count, so a loop that fits gets further into the cache with each pass. */
	return missed_before >= max_u64(MIN_AUTO_CUTOFF_BYTES, cache->config.size_bytes / 4) &&
	       policy_used_blocks(cache->policy) >= cache->capacity_blocks;
}
