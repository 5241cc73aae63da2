/* Queues linked by number, a binary heap, and the moves of an entry between them. */
#include "policy/order.h"

#include <errno.h>
#include <stdalign.h>
#include <string.h>

static struct entry *entry_of(const struct order *order, slot_id id)
{
	return directory_entry(order->directory, id);
}

/* The links that lead to a node from either side, be they a neighbour's or the queue's own. */
static slot_id *link_from_older(struct order *order, struct queue *queue, union order_node node)
{
	return node.older == SLOT_NONE ? &queue->oldest : &order_node(order, node.older)->newer;
}

static slot_id *link_from_newer(struct order *order, struct queue *queue, union order_node node)
{
	return node.newer == SLOT_NONE ? &queue->newest : &order_node(order, node.newer)->older;
}

static void queue_link(struct order *order, struct queue *queue, slot_id id, union order_node node)
{
	*order_node(order, id) = node;
	*link_from_older(order, queue, node) = id;
	*link_from_newer(order, queue, node) = id;
}

static void queue_append(struct order *order, struct queue *queue, slot_id id)
{
	queue_link(order, queue, id,
		   (union order_node){.older = queue->newest, .newer = SLOT_NONE});
	queue->length++;
}

static void queue_unlink(struct order *order, struct queue *queue, slot_id id)
{
	union order_node node = *order_node(order, id);

	*link_from_older(order, queue, node) = node.newer;
	*link_from_newer(order, queue, node) = node.older;
	queue->length--;
}

static struct heap_item *heap_items(const struct order *order)
{
	return column_items(&order->heap, struct heap_item);
}

static bool heap_less(struct heap_item a, struct heap_item b)
{
	return a.priority != b.priority ? a.priority < b.priority : (int32_t)(a.turn - b.turn) < 0;
}

static void heap_store(struct order *order, uint32_t index, struct heap_item item)
{
	heap_items(order)[index] = item;
	order_node(order, item.id)->heap_index = index;
}

/* Fill the gap at `index` with `item`, moving the gap up or down to where the item belongs. */
static void heap_fill(struct order *order, uint32_t index, struct heap_item item)
{
	const struct heap_item *items = heap_items(order);

	for (; index && heap_less(item, items[(index - 1) / 2]); index = (index - 1) / 2)
		heap_store(order, index, items[(index - 1) / 2]);
	for (uint32_t child; (child = 2 * index + 1) < order->heap_length; index = child) {
		child +=
			child + 1 < order->heap_length && heap_less(items[child + 1], items[child]);
		if (!heap_less(items[child], item))
			break;
		heap_store(order, index, items[child]);
	}
	heap_store(order, index, item);
}

static void heap_put(struct order *order, uint32_t index, slot_id id, double priority)
{
	heap_fill(order, index, (struct heap_item){priority, order->heap_turn++, id});
}

static void heap_unlink(struct order *order, slot_id id)
{
	union order_node *node = order_node(order, id);
	uint32_t index = node->heap_index;

	node->parked_priority = heap_items(order)[index].priority;
	if (index < --order->heap_length)
		heap_fill(order, index, heap_items(order)[order->heap_length]);
}

static void leave_place(struct order *order, slot_id id, unsigned place)
{
	if (place == PLACE_HEAP)
		heap_unlink(order, id);
	else
		queue_unlink(order, &order->queues[place - 1], id);
}

/* Leave one place for another. Returns whether to link it there, which a parked entry is not. */
static inline bool change_place(struct order *order, slot_id id, unsigned place)
{
	struct entry *entry = entry_of(order, id);

	if (entry->linked)
		leave_place(order, id, entry->place);
	else if (entry->place == PLACE_NONE)
		entry->linked = true;
	entry->place = place & 31;
	return entry->linked;
}

void queue_push(struct order *order, unsigned queue, slot_id id)
{
	if (change_place(order, id, queue + 1))
		queue_append(order, &order->queues[queue], id);
}

void queue_push_oldest(struct order *order, unsigned queue, slot_id id)
{
	struct queue *to = &order->queues[queue];

	if (!change_place(order, id, queue + 1))
		return;
	queue_link(order, to, id, (union order_node){.older = SLOT_NONE, .newer = to->oldest});
	to->length++;
}

void heap_set(struct order *order, slot_id id, double priority)
{
	const struct entry *entry = entry_of(order, id);

	if (entry->linked && entry->place == PLACE_HEAP)
		heap_put(order, order_node(order, id)->heap_index, id, priority);
	else if (change_place(order, id, PLACE_HEAP))
		heap_put(order, order->heap_length++, id, priority);
	else
		order_node(order, id)->parked_priority = priority;
}

double heap_priority(const struct order *order, slot_id id)
{
	const union order_node *node = order_node(order, id);

	return entry_of(order, id)->linked ? heap_items(order)[node->heap_index].priority
					   : node->parked_priority;
}

int order_init(struct order *order, struct directory *directory, uint32_t max_count,
	       size_t data_bytes)
{
	size_t node_bytes =
		sizeof(union order_node) + align_up(data_bytes, alignof(union order_node));

	order->directory = directory;
	for (unsigned queue = 0; queue < ORDER_QUEUES; queue++)
		order->queues[queue] = (struct queue){.oldest = SLOT_NONE, .newest = SLOT_NONE};
	if (column_reserve(&order->nodes, LANE_NODES, node_bytes, max_count) ||
	    column_reserve(&order->heap, LANE_HEAP, sizeof(struct heap_item), max_count))
		return -ENOMEM;
	return 0;
}

void order_destroy(struct order *order)
{
	column_release(&order->heap);
	column_release(&order->nodes);
}

void order_expect(struct order *order, uint32_t count)
{
	column_expect(&order->nodes, count);
	column_expect(&order->heap, count);
}

void order_enter(struct order *order, slot_id id)
{
	struct entry *entry = entry_of(order, id);

	entry->place = PLACE_NONE;
	entry->linked = false;
	memset(order_node(order, id), 0, order->nodes.element_bytes);
}

void order_park(struct order *order, slot_id id)
{
	struct entry *entry = entry_of(order, id);

	if (entry->linked)
		leave_place(order, id, entry->place);
	entry->linked = false;
}

void order_unpark(struct order *order, slot_id id)
{
	struct entry *entry = entry_of(order, id);

	if (entry->linked)
		return;
	entry->linked = true;
	if (entry->place == PLACE_HEAP)
		heap_put(order, order->heap_length++, id, order_node(order, id)->parked_priority);
	else
		queue_append(order, &order->queues[entry->place - 1], id);
}

static slot_id renumber(struct order *order, slot_id from)
{
	slot_id to = directory_renumber(order->directory, from);
	const struct entry *entry = entry_of(order, to);
	union order_node *node = order_node(order, to);

	memcpy(node, order_node(order, from), order->nodes.element_bytes);
	if (entry->linked && entry->place == PLACE_HEAP)
		heap_items(order)[node->heap_index].id = to;
	else if (entry->linked)
		queue_link(order, &order->queues[entry->place - 1], to, *node);
	return to;
}

slot_id order_compact(struct order *order)
{
	slot_id last = order->directory->limit - 1;
	slot_id now = entry_of(order, last)->key == KEY_NONE ? SLOT_NONE : renumber(order, last);

	directory_retreat(order->directory);
	return now;
}

void order_trim(struct order *order, slot_id limit)
{
	directory_trim(order->directory, limit);
	column_trim(&order->nodes, limit);
	column_trim(&order->heap, limit);
}

static void queue_check(const struct order *order, unsigned queue)
{
	slot_id older = SLOT_NONE;
	uint32_t length = 0;

	for (slot_id id = queue_oldest(order, queue); id != SLOT_NONE;
	     id = queue_newer(order, id)) {
		assert(id < order->directory->limit);
		assert(entry_of(order, id)->linked && queue_of(order, id) == queue);
		assert(order_node(order, id)->older == older);
		older = id;
		length++;
	}
	assert(queue_newest(order, queue) == older && queue_length(order, queue) == length);
}

static void heap_check(const struct order *order)
{
	const struct heap_item *items = heap_items(order);

	for (uint32_t index = 0; index < order->heap_length; index++) {
		const struct entry *entry = entry_of(order, items[index].id);

		assert(entry->linked && entry->place == PLACE_HEAP);
		assert(order_node(order, items[index].id)->heap_index == index);
		assert(!index || items[index].priority >= items[(index - 1) / 2].priority);
	}
}

uint32_t order_check(const struct order *order, slot_id limit)
{
	uint32_t placed = order->heap_length, linked = 0;

	directory_check(order->directory);
	heap_check(order);
	for (unsigned queue = 0; queue < ORDER_QUEUES; queue++) {
		queue_check(order, queue);
		placed += queue_length(order, queue);
	}
	for (slot_id id = 0; id < min_u64(limit, order->directory->limit); id++) {
		const struct entry *entry = entry_of(order, id);

		assert((entry->key == KEY_NONE) == (entry->place == PLACE_NONE));
		linked += entry->linked;
	}
	assert(linked == placed);
	return linked;
}
