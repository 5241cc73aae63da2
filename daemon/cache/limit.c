/*
 * The hand spares a block once if it has been hit, and passes over dirty ones. It skips the groups
 * of slots in which it has found nothing of its own, so a large cache costs it little more.
 */
#include "daemon/cache/limit.h"

#include <errno.h>
#include <stdlib.h>

#include "daemon/cache/slots.h"

#define STEPS_AT_ONCE BOUND(4096, 3)

static bool has_clean_blocks_beyond(const struct container *container, uint64_t blocks)
{
	return container->cached_blocks > max_u64(blocks, container->dirty_blocks);
}

/* Move the hand on. False if it has only skipped some slots. */
static bool advance_hand(struct container *container)
{
	if (++container->limit.hand >= policy_slot_limit(container->cache->policy))
		container->limit.hand = 0;
	if (container->limit.hand % LIMIT_GROUP_SLOTS)
		return true;

	uint32_t group = container->limit.hand / LIMIT_GROUP_SLOTS;
	uint64_t *word = &container->limit.empty_groups[group / 64];
	uint64_t ahead = ~*word >> group % 64;
	uint32_t skipped = ahead ? (uint32_t)__builtin_ctzll(ahead) : 64 - group % 64;

	if (skipped)
		container->limit.hand += skipped * LIMIT_GROUP_SLOTS - 1;
	else
		*word |= (uint64_t)1 << group % 64; /* Until the hand finds otherwise. */
	return !skipped;
}

static void shrink_towards(struct container *container, uint64_t blocks)
{
	struct cache *cache = container->cache;

	for (int step = 0; step < STEPS_AT_ONCE && has_clean_blocks_beyond(container, blocks);
	     step++) {
		if (!advance_hand(container))
			continue;

		slot_id slot = container->limit.hand;

		if (key_container(policy_key(cache->policy, slot)) != container->id)
			continue;
		limit_note_slot(&container->limit, slot);
		if (slot_is_dirty(cache, slot))
			continue;
		if (container->limit.referenced[slot]) {
			container->limit.referenced[slot] = false;
			continue;
		}
		slot_drop(container, slot);
		container->stats.evictions++;
		cache->evictions++;
	}
}

uint64_t limit_room_blocks(const struct container *container)
{
	return container->limit.blocks - min_u64(container->limit.blocks, container->cached_blocks);
}

bool limit_make_room(struct container *container)
{
	uint64_t limit = container->limit.blocks;

	if (container->cached_blocks < limit)
		return true;
	shrink_towards(container, limit - 1);
	if (container->cached_blocks < limit)
		return true;
	/* The caller may have to go over. */
	loop_yield(container->cache->loop, &container->limit.enforce);
	return false;
}

void limit_enforce(struct container *container)
{
	if (has_clean_blocks_beyond(container, container->limit.blocks))
		loop_yield(container->cache->loop, &container->limit.enforce);
}

static void enforce(struct task *task)
{
	struct container *container = container_of(task, struct container, limit.enforce);

	shrink_towards(container, container->limit.blocks);
	limit_enforce(container);
}

void limit_configure(struct container *container)
{
	uint64_t bytes = container->settings.cache_limit_bytes;

	container->limit.blocks =
		bytes ? max_u64(bytes >> container->cache->block_shift, 1) : LIMIT_NONE;
	limit_enforce(container);
}

int limit_init(struct container *container)
{
	const struct cache *cache = container->cache;
	struct cache_limit *limit = &container->limit;
	uint64_t groups = (cache->config.max_size_bytes >> cache->block_shift) / LIMIT_GROUP_SLOTS;

	limit->enforce.run = enforce;
	limit->referenced = cache->referenced.base;
	limit->empty_groups = calloc(groups / 64 + 1, sizeof(uint64_t));
	limit_configure(container);
	return limit->empty_groups ? 0 : -ENOMEM;
}

void limit_destroy(struct cache_limit *limit)
{
	task_cancel(&limit->enforce);
	free(limit->empty_groups);
}
