/* A second directory and order, which forgets its oldest keys to stay within its capacity. */
#include "policy/ghosts.h"

#include <stdlib.h>

struct ghosts *ghosts_create(uint32_t max_count, size_t data_bytes)
{
	struct ghosts *ghosts = calloc(1, sizeof(*ghosts));

	if (ghosts && (directory_init(&ghosts->directory, max_count) ||
		       order_init(&ghosts->order, &ghosts->directory, max_count, data_bytes))) {
		ghosts_destroy(ghosts);
		return NULL;
	}
	return ghosts;
}

void ghosts_destroy(struct ghosts *ghosts)
{
	if (!ghosts)
		return;
	order_destroy(&ghosts->order);
	directory_destroy(&ghosts->directory);
	free(ghosts);
}

void ghosts_set_capacity(struct ghosts *ghosts, uint32_t capacity)
{
	ghosts->capacity = capacity;
	directory_expect(&ghosts->directory, capacity);
	order_expect(&ghosts->order, capacity);
}

static unsigned longest_queue(const struct order *order)
{
	unsigned longest = 0;

	for (unsigned queue = 1; queue < ORDER_QUEUES; queue++)
		if (queue_length(order, queue) > queue_length(order, longest))
			longest = queue;
	return longest;
}

bool ghosts_settle(struct ghosts *ghosts, uint32_t max_steps)
{
	struct order *order = &ghosts->order;

	for (; ghosts->directory.limit > ghosts->capacity; max_steps--) {
		if (!max_steps)
			return false;
		if (ghosts->directory.count > ghosts->capacity)
			ghost_remove(ghosts, queue_oldest(order, longest_queue(order)));
		else
			order_compact(order);
	}
	order_trim(order, ghosts->directory.limit);
	return true;
}

slot_id ghost_add(struct ghosts *ghosts, unsigned queue, block_key key)
{
	struct order *order = &ghosts->order;
	slot_id ghost = ghost_find(ghosts, key);

	if (ghost == SLOT_NONE && ghosts->directory.count >= ghosts->capacity)
		ghost = queue_oldest(order,
				     queue_length(order, queue) ? queue : longest_queue(order));
	if (ghost != SLOT_NONE)
		ghost_remove(ghosts, ghost);
	ghost = directory_add(&ghosts->directory, key);
	order_enter(order, ghost);
	queue_push(order, queue, ghost);
	return ghost;
}

void ghost_remove(struct ghosts *ghosts, slot_id ghost)
{
	order_park(&ghosts->order, ghost);
	directory_remove(&ghosts->directory, ghost);
}
