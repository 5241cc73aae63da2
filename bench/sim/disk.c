/* The steps follow daemon/cache/read.c and fetch.c. The decisions are made by the same code. */
#include "bench/sim/disk.h"

#include <errno.h>
#include <stdlib.h>

#include "bench/sim/tier.h"
#include "policy/fetch_around.h"
#include "policy/price.h"
#include "policy/streams.h"

/* A read needs no seek if it starts where the last command ended, or this much before. */
#define OVERLAP_BYTES (4 * KIB)

struct disk {
	uint64_t head_bytes;
	struct streams streams;
	struct around_ledger ledger;
};

struct disk_cache {
	const struct replay_setup *setup;
	struct policy *policy;
	uint32_t capacity_blocks;
	struct fetch_around *around;
	struct sim_tier *tier;			  /* Or NULL. */
	struct disk *disks[TRACE_MAX_CONTAINERS]; /* NULL until its first request. */
};

/* One request on its way. */
struct play {
	struct disk_cache *cache;
	struct disk *disk;
	const struct read_cost *cost;
	const struct trace_request *request;
	struct block_span blocks;
	const uint32_t *next_uses;
	struct replay_count *count;
};

struct disk_cache *disk_cache_create(const struct replay_setup *setup, struct policy *policy,
				     uint32_t capacity_blocks)
{
	struct disk_cache *cache = calloc(1, sizeof(*cache));

	if (!cache)
		return NULL;
	cache->setup = setup;
	cache->policy = policy;
	cache->capacity_blocks = capacity_blocks;
	cache->around = fetch_around_create(policy, setup->block_bytes);
	cache->tier = setup->tier_blocks ? sim_tier_create(setup) : NULL;
	if (cache->around && (cache->tier || !setup->tier_blocks))
		return cache;
	disk_cache_destroy(cache);
	return NULL;
}

void disk_cache_destroy(struct disk_cache *cache)
{
	if (!cache)
		return;
	for (size_t i = 0; i < TRACE_MAX_CONTAINERS; i++)
		free(cache->disks[i]);
	sim_tier_destroy(cache->tier);
	fetch_around_destroy(cache->around);
	free(cache);
}

static bool is_cached(const struct play *play, uint64_t block)
{
	return policy_find(play->cache->policy, key_make(play->request->container, block)) !=
	       SLOT_NONE;
}

static bool is_tiered(const struct play *play, uint64_t first_block, uint64_t end_block)
{
	return sim_tier_holds(play->cache->tier, play->request->container,
			      (struct block_span){first_block, end_block});
}

static void read_disk(const struct play *play, uint64_t first_block, uint64_t end_block)
{
	uint64_t block_bytes = play->cache->setup->block_bytes;
	uint64_t bytes = (end_block - first_block) * block_bytes;
	bool seeks = play->disk->head_bytes - first_block * block_bytes > OVERLAP_BYTES;

	if (is_tiered(play, first_block, end_block)) {
		play->count->tier_hits += end_block - first_block;
		play->count->wait_ns += read_cost_ns(&sim_ssd_cost, false, bytes);
		return;
	}
	play->count->device_reads++;
	play->count->seeks += seeks;
	play->count->device_bytes += bytes;
	play->count->wait_ns +=
		(seeks ? play->cost->wait_ns : 0) + play->cost->ns_per_byte * (double)bytes;
	play->disk->head_bytes = end_block * block_bytes;
}

static bool is_whole(const struct play *play, uint64_t block)
{
	uint64_t block_bytes = play->cache->setup->block_bytes;

	return block * block_bytes >= play->request->offset_bytes &&
	       (block + 1) * block_bytes <=
		       play->request->offset_bytes + play->request->length_bytes;
}

static void offer_to_tier(const struct play *play, const struct stream *stream,
			  struct block_span missed)
{
	const struct trace_request *request = play->request;

	if (tier_is_worthwhile(play->cost, &sim_ssd_cost))
		sim_tier_offer(play->cache->tier, request->container, missed,
			       tier_worth_ns(play->cost, &sim_ssd_cost,
					     play->cache->setup->block_bytes, request->length_bytes,
					     stream->run_bytes),
			       play->count);
}

/* Show the request to the policy. Returns the blocks that were absent or optional. */
static struct block_span touch_blocks(const struct play *play)
{
	struct policy *policy = play->cache->policy;
	uint32_t blocks = (uint32_t)(play->blocks.end_block - play->blocks.first_block);
	bool tiered = is_tiered(play, play->blocks.first_block, play->blocks.first_block + 1);
	float price = block_price_above(tiered ? &sim_ssd_cost : play->cost, play->cost,
					play->cache->setup->block_bytes, blocks);
	struct block_span missed = {0};

	for (uint32_t index = 0; index < blocks; index++) {
		uint64_t block = play->blocks.first_block + index;
		struct access access =
			replay_access(play->request, block, index, blocks, play->next_uses);
		slot_id slot = policy_find(policy, access.key);

		access.price = price;

		bool optional = slot != SLOT_NONE && policy_hit(policy, slot, &access);

		if (slot == SLOT_NONE || optional)
			span_add(&missed, block);
		if (slot == SLOT_NONE && (!access.write || is_whole(play, block)))
			policy_admit(policy, &access);
		play->count->optional_hits += optional;
		play->count->misses += slot == SLOT_NONE;
	}
	play->count->accesses += blocks;
	return missed;
}

static void discard(struct streams *streams, struct window *window)
{
	(void)streams;
	window->state = WINDOW_IDLE;
}

static void play_write(const struct play *play)
{
	struct streams *streams = &play->disk->streams;

	for (struct window *window = streams->windows; window < streams->windows + WINDOWS;
	     window++)
		if (window_overlaps(window, play->blocks.first_block, play->blocks.end_block))
			discard(streams, window);
	play->disk->head_bytes = play->request->offset_bytes + play->request->length_bytes;
	sim_tier_write(play->cache->tier, play->request, play->count);
	touch_blocks(play);
}

/* Take what has been read ahead off the front of the misses. */
static void take_from_windows(const struct streams *streams, struct block_span *missing)
{
	for (unsigned i = 0; i < WINDOWS && missing->first_block < missing->end_block;) {
		const struct window *window = &streams->windows[i++];

		if (window_overlaps(window, missing->first_block, missing->first_block + 1)) {
			missing->first_block = window->end_block;
			i = 0;
		}
	}
}

static struct around_miss around_miss_of(const struct play *play, struct block_span span)
{
	return (struct around_miss){
		.ledger = &play->disk->ledger,
		.setting_bytes = play->cache->setup->fetch_around_bytes,
		.cost = play->cost,
		.room_blocks = play->cache->capacity_blocks,
		.container = play->request->container,
		.first_block = span.first_block,
		.end_block = span.end_block,
	};
}

static void admit_neighbours(const struct play *play, uint64_t first_block, uint64_t end_block)
{
	class_id container = play->request->container;

	for (uint64_t block = first_block; block < end_block; block++)
		if (!is_cached(play, block))
			policy_admit_optional(play->cache->policy, key_make(container, block),
					      container);
}

static void read_ahead(const struct play *play, const struct stream *stream, uint64_t window_bytes)
{
	struct stream_miss miss = {
		.stream = stream,
		.window_bytes = window_bytes,
		.block_bytes = play->cache->setup->block_bytes,
		.first_block = play->blocks.first_block,
		.end_block = play->blocks.end_block,
		.container_end_block = UINT64_MAX,
	};
	struct window *window = streams_read_ahead(&play->disk->streams, &miss, discard);

	if (window) {
		read_disk(play, window->first_block, window->end_block);
		window->state = WINDOW_READY;
	}
}

static void play_read(const struct play *play, const struct stream *stream)
{
	uint64_t window_bytes =
		streams_window_bytes(&play->disk->streams, stream, SIZE_AUTO, play->cost);
	struct block_span missing = {0};

	for (uint64_t block = play->blocks.first_block; block < play->blocks.end_block; block++)
		if (!is_cached(play, block))
			span_add(&missing, block);
	take_from_windows(&play->disk->streams, &missing);

	struct around_miss fetched = around_miss_of(play, missing);
	bool tiered = is_tiered(play, missing.first_block, missing.end_block);

	if (missing.first_block < missing.end_block) {
		if (!window_bytes && !tiered)
			fetch_around_widen(play->cache->around, &fetched);
		read_disk(play, fetched.first_block, fetched.end_block);
	}

	struct block_span span = touch_blocks(play);
	struct around_miss missed = around_miss_of(play, span);

	offer_to_tier(play, stream, span);
	if (missed.end_block && !window_bytes && !tiered)
		fetch_around_learn(play->cache->around, &missed);
	admit_neighbours(play, fetched.first_block, missing.first_block);
	admit_neighbours(play, missing.end_block, fetched.end_block);
	if (missing.end_block && window_bytes && !tiered)
		read_ahead(play, stream, window_bytes);
}

int disk_cache_play(struct disk_cache *cache, const struct trace_request *request,
		    const uint32_t *next_uses, struct replay_count *count)
{
	struct disk **disk = &cache->disks[request->container];
	uint64_t first_block = trace_first_block(request, cache->setup->block_bytes);

	if (!*disk) {
		if (!(*disk = calloc(1, sizeof(**disk))))
			return -ENOMEM;
		(*disk)->head_bytes = UINT64_MAX;
	}

	struct play play = {
		.cache = cache,
		.disk = *disk,
		.cost = replay_disk(cache->setup, request->container),
		.request = request,
		.blocks = {first_block,
			   first_block + trace_block_count(request, cache->setup->block_bytes)},
		.next_uses = next_uses,
		.count = count,
	};
	const struct stream *stream =
		streams_follow(&play.disk->streams, request->offset_bytes, request->length_bytes);

	if (request->write)
		play_write(&play);
	else
		play_read(&play, stream);
	return 0;
}
