/*
 * The core that every algorithm shares: it keeps the directory and the per-class counts, asks the
 * algorithm for victims, and hides holds, resizing and switching from it.
 *
 * After a switch the new algorithm adopts the slots in rising order. One that it has not reached is
 * in no queue: the links and the place in its entry are stale, except that they tell an optional
 * block. Until all are adopted the core decides alone, and evicts only for a required block.
 */
#include "policy/algorithm.h"

#include <errno.h>
#include <stdlib.h>

static uint32_t ghosts_for(const struct policy_ops *ops, uint32_t blocks)
{
	return (uint32_t)min_u64((uint64_t)blocks * ops->ghost_percent / 100 + 1, INT32_MAX);
}

static void class_join(struct policy *policy, slot_id slot, class_id class)
{
	slot_entry(policy, slot)->class = class;
	policy->classes[class].blocks++;
	policy->classes[class].old_blocks += slot_entry(policy, slot)->old;
}

static void class_leave(struct policy *policy, slot_id slot)
{
	const struct entry *entry = slot_entry(policy, slot);

	policy->classes[entry->class].blocks--;
	policy->classes[entry->class].old_blocks -= entry->old;
}

static void class_notice(struct policy *policy, class_id class)
{
	assert(class < POLICY_MAX_CLASSES);
	if (class >= policy->class_limit)
		policy->class_limit = class + 1U;
}

static bool is_switching(const struct policy *policy)
{
	return policy->adopted_limit != SLOT_NONE;
}

static bool is_adopted(const struct policy *policy, slot_id slot)
{
	return slot < policy->adopted_limit;
}

static void park(struct policy *policy, slot_id slot)
{
	if (is_adopted(policy, slot))
		order_park(&policy->order, slot);
}

static void insert(struct policy *policy, slot_id slot, const struct access *access)
{
	order_enter(&policy->order, slot);
	if (is_adopted(policy, slot))
		policy->ops->insert(policy, slot, access);
}

static void insert_optional(struct policy *policy, slot_id slot)
{
	order_enter(&policy->order, slot);
	queue_push(&policy->order, OPTIONAL_QUEUE, slot);
	if (!is_adopted(policy, slot))
		order_park(&policy->order, slot);
}

/* Overwrites the algorithm that was in place. algorithm_stop() follows even if it fails. */
static int algorithm_start(struct policy *policy, const struct policy_type *type)
{
	const struct policy_ops *ops = type->ops;

	policy->type = type;
	policy->ops = ops;
	policy->order = (struct order){0};
	policy->ghosts = NULL;
	policy->state = NULL;
	if (order_init(&policy->order, &policy->directory, policy->max_blocks, ops->slot_bytes))
		return -ENOMEM;
	if (ops->ghost_percent) {
		policy->ghosts =
			ghosts_create(ghosts_for(ops, policy->max_blocks), ops->ghost_bytes);
		if (!policy->ghosts)
			return -ENOMEM;
	}
	policy->state = calloc(1, max_u64(ops->state_bytes, 1));
	if (!policy->state)
		return -ENOMEM;

	int err = ops->start ? ops->start(policy) : 0;

	if (!err)
		policy_set_capacity(policy, policy->capacity_blocks);
	return err;
}

static void algorithm_stop(struct policy *policy)
{
	if (policy->state && policy->ops->stop)
		policy->ops->stop(policy);
	free(policy->state);
	ghosts_destroy(policy->ghosts);
	order_destroy(&policy->order);
}

/* Show a block that is already cached to a fresh algorithm. */
static void adopt(struct policy *policy, slot_id slot)
{
	struct entry *entry = slot_entry(policy, slot);
	struct access access = {
		.key = entry->key,
		.class = entry->class,
		.required = true,
		.price = 1,
		.request_blocks = 1,
		.next_use = UINT64_MAX,
	};

	bool optional = policy_is_optional(policy, slot);

	entry->hits = 0;
	slot_set_old(policy, slot, false);
	if (optional)
		insert_optional(policy, slot);
	else
		insert(policy, slot, &access);
	if (entry->held)
		park(policy, slot);
}

/* Returns true once every block is adopted. */
static bool adopt_some(struct policy *policy, uint32_t max_slots)
{
	while (policy->adopted_limit < policy->directory.limit) {
		if (!max_slots--)
			return false;

		slot_id slot = policy->adopted_limit++;

		if (slot_entry(policy, slot)->key != KEY_NONE)
			adopt(policy, slot);
	}
	policy->adopted_limit = SLOT_NONE;
	return true;
}

/* Give back the replaced algorithms' tables from their ends. Returns true once all are gone. */
static bool release_some(struct policy *policy, uint32_t max_slots)
{
	struct policy *old;

	while ((old = policy->replaced) && old->capacity_blocks <= max_slots) {
		max_slots -= old->capacity_blocks;
		policy->replaced = old->replaced;
		old->replaced = NULL;
		policy_destroy(old);
	}
	if (!old)
		return true;
	policy_set_capacity(old, old->capacity_blocks - max_slots);
	order_trim(&old->order, old->capacity_blocks);
	if (old->ghosts)
		order_trim(&old->ghosts->order, old->ghosts->capacity);
	return false;
}

int policy_switch(struct policy *policy, const struct policy_type *type)
{
	if (type == policy->type)
		return 0;

	struct policy *old = malloc(sizeof(*old));

	if (!old)
		return -ENOMEM;
	*old = *policy;
	if (algorithm_start(policy, type)) {
		algorithm_stop(policy);
		*policy = *old;
		free(old);
		return -ENOMEM;
	}
	/* The copy keeps only the algorithm. Its capacity says how far the tables may be filled. */
	old->capacity_blocks = (uint32_t)min_u64(
		max_u64(old->capacity_blocks, old->directory.limit), old->adopted_limit);
	old->directory = (struct directory){0};
	old->order.directory = &old->directory;
	policy->replaced = old;
	policy->adopted_limit = 0;
	return 0;
}

const struct policy_type *policy_type_of(const struct policy *policy)
{
	return policy->type;
}

struct policy *policy_create(const struct policy_config *config)
{
	struct policy *policy = calloc(1, sizeof(*policy));

	if (!policy)
		return NULL;
	policy->capacity_blocks = config->capacity_blocks;
	policy->max_blocks = (uint32_t)max_u64(config->max_blocks, config->capacity_blocks);
	policy->block_bytes = config->block_bytes;
	/* Hashed, so that a workload drawn from the same seed does not get the same numbers. */
	policy->rng.state = hash_u64(~config->seed);
	policy->host = config->host;
	policy->adopted_limit = SLOT_NONE;
	assert(policy->max_blocks <= POLICY_MAX_BLOCKS);
	for (size_t id = 0; id < POLICY_MAX_CLASSES; id++)
		policy->classes[id].cost = 1;
	if (directory_init(&policy->directory, policy->max_blocks) ||
	    algorithm_start(policy, config->type)) {
		policy_destroy(policy);
		return NULL;
	}
	return policy;
}

void policy_destroy(struct policy *policy)
{
	while (policy) {
		struct policy *replaced = policy->replaced;

		algorithm_stop(policy);
		directory_destroy(&policy->directory);
		free(policy);
		policy = replaced;
	}
}

slot_id policy_find(const struct policy *policy, block_key key)
{
	return directory_find(&policy->directory, key);
}

block_key policy_key(const struct policy *policy, slot_id slot)
{
	return slot < policy->directory.limit ? slot_entry(policy, slot)->key : KEY_NONE;
}

slot_id policy_slot_limit(const struct policy *policy)
{
	return policy->directory.limit;
}

uint32_t policy_used_blocks(const struct policy *policy)
{
	return policy->directory.count;
}

bool policy_is_held(const struct policy *policy, slot_id slot)
{
	return slot < policy->directory.limit && slot_entry(policy, slot)->held;
}

void policy_prefetch(const struct policy *policy, block_key key)
{
	__builtin_prefetch(directory_bucket(&policy->directory, key));
}

bool policy_is_optional(const struct policy *policy, slot_id slot)
{
	return queue_of(&policy->order, slot) == OPTIONAL_QUEUE;
}

uint32_t policy_optional_blocks(const struct policy *policy)
{
	return policy->optional_blocks;
}

void policy_set_optional_share(struct policy *policy, float share)
{
	policy->optional_limit_blocks = (uint32_t)(share * (float)policy->capacity_blocks);
}

static bool algorithm_admits(struct policy *policy, const struct access *access)
{
	if (is_switching(policy))
		return !policy_is_full(policy) || access->required;
	return !policy->ops->miss || policy->ops->miss(policy, access) || access->required;
}

/* A block that the algorithm refuses stays optional, unless it is written and may be held. */
static void hit_optional(struct policy *policy, slot_id slot, const struct access *access)
{
	if (!algorithm_admits(policy, access) && !access->write)
		return;
	policy->optional_blocks--;
	park(policy, slot);
	insert(policy, slot, access);
}

bool policy_hit(struct policy *policy, slot_id slot, const struct access *access)
{
	struct entry *entry = slot_entry(policy, slot);

	policy->now++;
	/* Its container has moved to another device. */
	if (entry->class != access->class) {
		class_notice(policy, access->class);
		class_leave(policy, slot);
		class_join(policy, slot, access->class);
	}
	if (policy_is_optional(policy, slot)) {
		hit_optional(policy, slot, access);
		return true;
	}
	if (is_switching(policy))
		return false;
	if (policy->ops->hit)
		policy->ops->hit(policy, slot, access);
	else if (entry->hits < UINT8_MAX)
		entry->hits++;
	return false;
}

static slot_id algorithm_victim(struct policy *policy, const struct access *access)
{
	slot_id slot;

	while (slot = policy->ops->victim(policy, access), slot_entry(policy, slot)->held) {
		assert(slot_entry(policy, slot)->linked);
		order_park(&policy->order, slot);
	}
	if (policy->ops->evict)
		policy->ops->evict(policy, slot);
	return slot;
}

/* A hand goes round the slots, so it passes a run of held ones once and not for each victim. */
static slot_id next_unheld(struct policy *policy)
{
	do
		policy->hand = policy->hand + 1 < policy->directory.limit ? policy->hand + 1 : 0;
	while (policy_key(policy, policy->hand) == KEY_NONE ||
	       policy_is_held(policy, policy->hand));
	return policy->hand;
}

/* Make room, keeping up to `optional_limit` optional blocks. False if every block is held. */
static bool evict_one(struct policy *policy, const struct access *access, uint32_t optional_limit)
{
	uint32_t optional = policy_optional_blocks(policy);
	bool has_others = policy->held_blocks + optional < policy->directory.count;

	if (!optional && !has_others)
		return false;

	slot_id slot;

	if (is_switching(policy))
		slot = next_unheld(policy);
	else if (has_others && optional <= optional_limit)
		slot = algorithm_victim(policy, access);
	else
		slot = queue_oldest(&policy->order, OPTIONAL_QUEUE);
	if (policy->host && policy->host->evicting)
		policy->host->evicting(policy->host, slot);
	policy_remove(policy, slot);
	return true;
}

static slot_id add(struct policy *policy, block_key key, class_id class)
{
	slot_id slot = directory_add(&policy->directory, key);

	class_join(policy, slot, class);
	return slot;
}

slot_id policy_admit(struct policy *policy, const struct access *access)
{
	policy->now++;
	policy->optional_limit_blocks -= policy->optional_limit_blocks > 0;
	class_notice(policy, access->class);
	if (!algorithm_admits(policy, access) ||
	    (policy_is_full(policy) && !evict_one(policy, access, policy->optional_limit_blocks)))
		return SLOT_NONE;

	slot_id slot = add(policy, access->key, access->class);

	insert(policy, slot, access);
	return slot;
}

slot_id policy_admit_optional(struct policy *policy, block_key key, class_id class)
{
	uint32_t limit = is_switching(policy) ? 0 : policy->optional_limit_blocks;

	class_notice(policy, class);
	if (policy_is_full(policy) && (!limit || !evict_one(policy, NULL, limit - 1)))
		return SLOT_NONE;

	slot_id slot = add(policy, key, class);

	policy->optional_blocks++;
	insert_optional(policy, slot);
	return slot;
}

void policy_remove(struct policy *policy, slot_id slot)
{
	assert(policy_key(policy, slot) != KEY_NONE);
	policy->held_blocks -= slot_entry(policy, slot)->held;
	policy->optional_blocks -= policy_is_optional(policy, slot);
	class_leave(policy, slot);
	park(policy, slot);
	directory_remove(&policy->directory, slot);
}

/*
 * Most holds last for one send, and should leave the order as it was. So a held block is parked
 * only once it is named as a victim or its hold is no longer recent. The second rule bounds the
 * number of held blocks that one eviction can meet.
 */
void policy_hold(struct policy *policy, slot_id slot)
{
	slot_id *recent = &policy->recent_holds[policy->hold_turn++ % POLICY_RECENT_HOLDS];

	assert(policy_key(policy, slot) != KEY_NONE && !slot_entry(policy, slot)->held);
	assert(!policy_is_optional(policy, slot));
	if (policy->held_blocks >= POLICY_RECENT_HOLDS && policy_is_held(policy, *recent))
		park(policy, *recent);
	*recent = slot;
	slot_entry(policy, slot)->held = true;
	policy->held_blocks++;
}

void policy_release(struct policy *policy, slot_id slot)
{
	assert(policy_is_held(policy, slot));
	slot_entry(policy, slot)->held = false;
	policy->held_blocks--;
	if (is_adopted(policy, slot))
		order_unpark(&policy->order, slot);
}

void policy_set_cost(struct policy *policy, class_id class, double cost)
{
	assert(cost > 0);
	class_notice(policy, class);
	policy->classes[class].cost = cost;
}

void policy_reset_class(struct policy *policy, class_id class)
{
	policy_set_cost(policy, class, 1);
	if (policy->ops->reset_class)
		policy->ops->reset_class(policy, class);
}

void policy_set_capacity(struct policy *policy, uint32_t capacity_blocks)
{
	assert(capacity_blocks <= policy->max_blocks);
	policy->capacity_blocks = capacity_blocks;
	policy->optional_limit_blocks = 0;
	policy->settled = false;
	directory_expect(&policy->directory, capacity_blocks);
	order_expect(&policy->order, capacity_blocks);
	if (policy->ghosts)
		ghosts_set_capacity(policy->ghosts, ghosts_for(policy->ops, capacity_blocks));
	if (policy->ops->resize)
		policy->ops->resize(policy);
}

static void compact_one(struct policy *policy)
{
	slot_id from = policy->directory.limit - 1;
	slot_id to = order_compact(&policy->order);

	if (to == SLOT_NONE)
		return;
	/* The list of recent holds knows it by its old number. */
	if (slot_entry(policy, to)->held)
		order_park(&policy->order, to);
	if (policy->host && policy->host->moved)
		policy->host->moved(policy->host, from, to);
}

bool policy_settle(struct policy *policy, uint32_t max_slots)
{
	if (policy->settled)
		return true;

	bool released = release_some(policy, max_slots);

	if (!adopt_some(policy, max_slots) || !released)
		return false;
	for (; policy->directory.limit > policy->capacity_blocks; max_slots--) {
		if (!max_slots)
			return false;
		if (policy->directory.count <= policy->capacity_blocks)
			compact_one(policy);
		else if (!evict_one(policy, NULL, 0))
			return false;
	}
	if (policy->ghosts && !ghosts_settle(policy->ghosts, max_slots))
		return false;
	order_trim(&policy->order, policy->directory.limit);
	policy->settled = true;
	return true;
}

double policy_value(const struct policy *policy, slot_id slot)
{
	const struct entry *entry = slot_entry(policy, slot);

	if (policy_is_optional(policy, slot) || !is_adopted(policy, slot))
		return 0;
	if (policy->ops->value)
		return policy->ops->value(policy, slot);
	if (entry->place == PLACE_HEAP)
		return heap_priority(&policy->order, slot);
	return entry->old * (UINT8_MAX + 1) + entry->hits;
}

struct policy_class_stats policy_class_stats(const struct policy *policy, class_id class)
{
	const struct policy_class *counts = &policy->classes[class];
	struct policy_class_stats stats = {
		.new_blocks = counts->blocks - counts->old_blocks,
		.old_blocks = counts->old_blocks,
		.insert_probability = 1,
		.removal_probability = 1,
	};

	if (policy->ops->class_stats)
		policy->ops->class_stats(policy, class, &stats);
	return stats;
}

static void classes_check(const struct policy *policy)
{
	uint32_t blocks[POLICY_MAX_CLASSES] = {0}, old_blocks[POLICY_MAX_CLASSES] = {0};

	for (slot_id slot = 0; slot < policy->directory.limit; slot++) {
		const struct entry *entry = slot_entry(policy, slot);

		blocks[entry->class] += entry->key != KEY_NONE;
		old_blocks[entry->class] += entry->old;
	}
	for (uint32_t id = 0; id < policy->class_limit; id++)
		assert(policy->classes[id].blocks == blocks[id] &&
		       policy->classes[id].old_blocks == old_blocks[id]);
}

void policy_check(const struct policy *policy)
{
	uint32_t held = 0, optional = 0;

	order_check(&policy->order, policy->adopted_limit);
	classes_check(policy);
	for (slot_id slot = 0; slot < policy->directory.limit; slot++) {
		const struct entry *entry = slot_entry(policy, slot);

		assert(entry->key == KEY_NONE || entry->linked || entry->held ||
		       !is_adopted(policy, slot));
		held += entry->held;
		optional += policy_is_optional(policy, slot);
	}
	assert(held == policy->held_blocks && optional == policy->optional_blocks);
	assert(!policy->settled || (!is_switching(policy) && !policy->replaced));
	assert(!policy->settled || policy->directory.limit <= policy->capacity_blocks);
	if (policy->ghosts) {
		order_check(&policy->ghosts->order, SLOT_NONE);
		assert(!policy->settled ||
		       policy->ghosts->directory.limit <= policy->ghosts->capacity);
	}
	if (policy->ops->check && !is_switching(policy))
		policy->ops->check(policy);
}
