/*
 * A cache in front of disks, one for each container, as a write-through server with one client at
 * depth 1 would run it: with prices, read-ahead and fetch-around. It counts what the disks read.
 */
#pragma once

#include "bench/sim/replay.h"

/* The policy stays the caller's. NULL if memory is short. */
struct disk_cache *disk_cache_create(const struct replay_setup *setup, struct policy *policy,
				     uint32_t capacity_blocks);
void disk_cache_destroy(struct disk_cache *cache);

/* Returns 0 or -ENOMEM. `next_uses` is as for replay_access(). */
int disk_cache_play(struct disk_cache *cache, const struct trace_request *request,
		    const uint32_t *next_uses, struct replay_count *count);
