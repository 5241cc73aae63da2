/*
 * For the policies that rank blocks by their past accesses: an evicted block's bytes pass to its
 * ghost, and come back if the block does. `ghost_bytes` must equal `slot_bytes`.
 */
#pragma once

#include <string.h>

#include "policy/algorithm.h"

static inline void history_keep(struct policy *policy, slot_id slot)
{
	slot_id ghost = ghost_add(policy->ghosts, 0, slot_entry(policy, slot)->key);

	memcpy(ghost_data(policy->ghosts, ghost, uint8_t), slot_data(policy, slot, uint8_t),
	       policy->ops->slot_bytes);
}

static inline void history_recall(struct policy *policy, slot_id slot)
{
	slot_id ghost = ghost_find(policy->ghosts, slot_entry(policy, slot)->key);

	if (ghost == SLOT_NONE)
		return;
	memcpy(slot_data(policy, slot, uint8_t), ghost_data(policy->ghosts, ghost, uint8_t),
	       policy->ops->slot_bytes);
	ghost_remove(policy->ghosts, ghost);
}

/* Of the oldest blocks of the queues from `first` up to `end`, the one of least value. */
static inline slot_id history_least_oldest(const struct policy *policy, unsigned first,
					   unsigned end)
{
	slot_id least = SLOT_NONE;
	double least_value = 0;

	for (unsigned queue = first; queue < end; queue++) {
		slot_id slot = queue_oldest(&policy->order, queue);

		if (slot == SLOT_NONE)
			continue;

		double value = policy->ops->value(policy, slot);

		if (least == SLOT_NONE || value < least_value) {
			least = slot;
			least_value = value;
		}
	}
	return least;
}
