/*
 * The order in which a directory's entries stand: each is in one of several queues or in the heap,
 * and carries some bytes of the algorithm's own. Cached blocks and ghosts each have one.
 *
 * An entry can be parked. It is then unlinked from its queue or the heap, so no search finds it,
 * and moving it only notes where to link it when it is unparked. So algorithms treat held blocks
 * like any other.
 */
#pragma once

#include "policy/directory.h"

#define ORDER_QUEUES 30
#define PLACE_NONE 0
#define PLACE_HEAP (ORDER_QUEUES + 1) /* Queue n is place n + 1. */

/* Packed, so that a node with few bytes of the algorithm's takes 12 rather than 16. */
union __attribute__((packed, aligned(4))) order_node {
	struct {
		slot_id older, newer;
	};
	uint32_t heap_index;
	double parked_priority;
};

struct queue {
	slot_id oldest, newest;
	uint32_t length;
};

struct heap_item {
	double priority;
	uint32_t turn; /* Breaks ties. */
	slot_id id;
};

struct order {
	struct directory *directory;
	struct column nodes; /* Each is followed by the algorithm's bytes. */
	struct queue queues[ORDER_QUEUES];
	struct column heap;
	uint32_t heap_length;
	uint32_t heap_turn;
};

/* Returns 0 or -ENOMEM. Either way the caller destroys it; `order` starts zeroed. */
int order_init(struct order *order, struct directory *directory, uint32_t max_count,
	       size_t data_bytes);
void order_destroy(struct order *order);
void order_expect(struct order *order, uint32_t count);

/* Start an entry off, in no place and with zeroed bytes. */
void order_enter(struct order *order, slot_id id);

/* Take an entry out of its place, and put it back as the newest there. Both may be repeated. */
void order_park(struct order *order, slot_id id);
void order_unpark(struct order *order, slot_id id);

/*
 * One step towards a lower limit, for a directory that has a free number below it. Returns the
 * number that the entry at the old limit's edge has now, or SLOT_NONE if there was none.
 */
slot_id order_compact(struct order *order);

/* Give back the RAM of the numbers from `limit` on, the directory's too. */
void order_trim(struct order *order, slot_id limit);

/* Entries from `limit` on are in no order. Returns the number of others that are not parked. */
uint32_t order_check(const struct order *order, slot_id limit);

static inline union order_node *order_node(const struct order *order, slot_id id)
{
	return (union order_node *)(order->nodes.items + id * order->nodes.element_bytes);
}

/* The algorithm's bytes: aligned to 8 if their number is a multiple of that, or else to 4. */
#define order_data(order, id, type) ((type *)(order_node(order, id) + 1))

/* Make an entry the newest of a queue, wherever it was. */
void queue_push(struct order *order, unsigned queue, slot_id id);

/* Make it the oldest instead. */
void queue_push_oldest(struct order *order, unsigned queue, slot_id id);

static inline unsigned entry_queue(const struct entry *entry)
{
	return entry->place - 1U;
}

static inline unsigned queue_of(const struct order *order, slot_id id)
{
	return entry_queue(directory_entry(order->directory, id));
}

static inline uint32_t queue_length(const struct order *order, unsigned queue)
{
	return order->queues[queue].length;
}

/* These three return SLOT_NONE if there is no such entry. */
static inline slot_id queue_oldest(const struct order *order, unsigned queue)
{
	return order->queues[queue].oldest;
}

static inline slot_id queue_newest(const struct order *order, unsigned queue)
{
	return order->queues[queue].newest;
}

static inline slot_id queue_newer(const struct order *order, slot_id id)
{
	return order_node(order, id)->newer;
}

/* Put an entry in the heap, wherever it was. Among equals the one set first is least. O(log n). */
void heap_set(struct order *order, slot_id id, double priority);
double heap_priority(const struct order *order, slot_id id);

/* Index 0 is the least, and a random index below `heap_length` gives a fair sample. */
static inline slot_id heap_at(const struct order *order, uint32_t index)
{
	return column_items(&order->heap, struct heap_item)[index].id;
}
