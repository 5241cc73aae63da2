/* A container as the cache sees it: a map, a mode, and the state of its requests. */
#pragma once

#include "blkmap/map.h"
#include "daemon/cache/cache.h"
#include "daemon/cache/purge.h"
#include "daemon/cache/range_lock.h"
#include "util/histogram.h"

#define CONTAINER_NAME_MAX 255

enum cache_mode {
	MODE_WRITETHROUGH,
	MODE_WRITEBACK,
	MODE_WRITEAROUND,
	MODE_PASSTHROUGH,
	MODE_COUNT,
};

/* The four modes are these flags over one data path. */
struct mode_traits {
	const char *name;
	bool admits_reads;
	bool admits_writes;
	bool defers_writes;
};

extern const struct mode_traits cache_modes[MODE_COUNT];

#define SETTING_AUTO UINT64_MAX
#define READ_AHEAD_MAX_BYTES (4 * MIB)

struct container_settings {
	enum cache_mode mode;
	bool read_only;
	double priority;	    /* Above 0. Scales the cost of its misses. */
	uint64_t cache_limit_bytes; /* 0: none. */
	uint64_t read_ahead_bytes;  /* 0: off. Auto: on slow devices only. */
	/* A stream longer than this is not cached. 0: off. Auto: a quarter of a full cache. */
	uint64_t sequential_cutoff_bytes;
};

#define CONTAINER_DEFAULTS                                                                         \
	((struct container_settings){.priority = 1,                                                \
				     .read_ahead_bytes = SETTING_AUTO,                             \
				     .sequential_cutoff_bytes = SETTING_AUTO})

struct container_stats {
	uint64_t reads, writes, flushes, trims, zeroes, errors; /* Clients' requests. */
	uint64_t read_bytes, write_bytes;
	uint64_t read_hits, read_misses, write_hits, write_misses; /* Blocks, from here on. */
	uint64_t read_ahead_blocks; /* Misses that read-ahead had already asked for. */
	uint64_t bypassed_blocks;   /* Misses left uncached by the sequential cutoff. */
	uint64_t evictions;
	uint64_t miss_wait_ns;	/* What reads with a miss took. */
	uint64_t saved_wait_ns; /* The device's latency, for each read without one. */
	struct histogram read_latency, write_latency;
};

/* Wait until nothing uses the map, and keep it so. Hits are still served. */
struct freeze {
	void (*frozen)(struct freeze *freeze);
	struct range_lock lock;
};

/* The container's blocks on one device, as the policy knows them. */
struct cost_class {
	class_id id;
	struct device *device;
	struct container *container;
	struct device_watcher watcher;
	struct freeze forfeit;
};

struct cleaner;
struct move;
struct streams;

struct container {
	struct list link;
	struct cache *cache;
	uint32_t id;
	char name[CONTAINER_NAME_MAX + 1];
	struct container_settings settings;
	struct map map;
	uint64_t cached_blocks;
	uint64_t dirty_blocks;
	struct move *move; /* Or NULL. */

	struct lock_table locks;
	struct lock_table turns; /* Keeps overlapping changes in their order of submission. */
	struct cleaner *cleaner;
	struct streams *streams;
	struct interval_tree misses; /* Of this turn, waiting to be joined with their neighbours. */
	struct task join_misses;
	struct interval_tree fetches; /* Device reads that later misses may share. */
	struct list throttled;	      /* Writes that wait for dirty blocks to be cleaned. */
	bool distrusted;	      /* Its clean blocks are being purged, and count as absent. */
	uint32_t epoch; /* Advances then, so that older reads are not cached either. */
	struct purge purge;
	slot_id limit_hand;
	uint64_t *vacant_groups; /* A bit for each group of slots that holds none of its blocks. */
	struct task enforce_limit;
	uint32_t activities; /* Requests and background work that need the container to exist. */
	struct task *destroyed;
	struct task teardown;

	uint32_t class_count;
	struct cost_class *classes[MAP_MAX_EXTENTS];
	struct container_stats stats;
};

/* On success the map is the container's, and `*map` is left empty. Its devices have started. */
int container_create(struct cache *cache, const char *name, struct map *map,
		     const struct container_settings *settings, struct container **container,
		     struct error *error);

/*
 * Forget the container, dirty blocks and all (flush first), and queue `destroyed` once it is freed
 * and its devices are let go. It leaves the cache's list at once. It must have no move, and get no
 * new requests; running ones finish first.
 */
void container_destroy(struct container *container, struct task *destroyed);

/* Takes effect at once. Blocks that no longer belong are written out or dropped soon after. */
void container_configure(struct container *container, const struct container_settings *settings);

void container_freeze(struct container *container, struct freeze *freeze);
void container_thaw(struct container *container, struct freeze *freeze);

/* Set aside what container_remap() will need for this map, so that it cannot fail. */
int container_prepare_remap(struct container *container, const struct map *map,
			    struct error *error);

/*
 * While frozen, take a prepared map and leave `*map` empty. It holds the same bytes as far as both
 * reach, and zeroes beyond. Blocks past its end are forgotten.
 */
void container_remap(struct container *container, struct map *map);

static inline struct io_origin container_origin(const struct container *container,
						enum io_purpose purpose)
{
	return (struct io_origin){.owner = container->id + 1, .purpose = purpose};
}

/* Keep a container from being freed, although it may be destroyed. */
static inline void container_hold(struct container *container)
{
	container->activities++;
}

static inline void container_release(struct container *container)
{
	if (!--container->activities && container->destroyed)
		loop_defer(container->cache->loop, &container->teardown);
}

/* Stop believing its clean blocks, at once, and purge them. */
void container_distrust(struct container *container);

class_id container_class_at(const struct container *container, uint64_t offset_bytes);

/* Over all its classes: blocks summed, probabilities averaged. */
struct policy_class_stats container_policy_stats(const struct container *container);

uint64_t container_oldest_dirty_ns(const struct container *container); /* An age; 0 if none. */

/* A device of the container that is not ok, or NULL. device_fault() says why. */
struct device *container_faulty_device(const struct container *container);
