/*
 * A circular, intrusive, doubly linked list. A head and a node have the same type; a node that
 * is on no list points at itself.
 */
#pragma once

#include "util/base.h"

struct list {
	struct list *next, *prev;
};

static inline void list_init(struct list *list)
{
	list->next = list->prev = list;
}

static inline bool list_empty(const struct list *list)
{
	return list->next == list;
}

/* Whether a node is on a list. A zeroed node is on none. */
static inline bool list_linked(const struct list *node)
{
	return node->next && node->next != node;
}

static inline void list_insert_before(struct list *place, struct list *node)
{
	node->next = place;
	node->prev = place->prev;
	place->prev->next = node;
	place->prev = node;
}

static inline void list_append(struct list *list, struct list *node)
{
	list_insert_before(list, node);
}

static inline void list_prepend(struct list *list, struct list *node)
{
	list_insert_before(list->next, node);
}

/* Harmless on a node that is on no list. */
static inline void list_remove(struct list *node)
{
	if (!node->next)
		return;
	node->prev->next = node->next;
	node->next->prev = node->prev;
	list_init(node);
}

/* Unlink and return the first node of a list that is not empty. */
static inline struct list *list_shift(struct list *list)
{
	struct list *node = list->next;

	list->next = node->next;
	node->next->prev = list;
	list_init(node);
	return node;
}

/* Move all of `from`'s nodes in front of `place`; in front of a head is the end of its list. */
static inline void list_splice(struct list *place, struct list *from)
{
	if (list_empty(from))
		return;
	from->next->prev = place->prev;
	from->prev->next = place;
	place->prev->next = from->next;
	place->prev = from->prev;
	list_init(from);
}

/* Make `to`, which need not be initialised, the head of all of `from`'s nodes. */
static inline void list_take(struct list *to, struct list *from)
{
	list_init(to);
	list_splice(to, from);
}

#define list_first(list, type, member) container_of((list)->next, type, member)
#define list_last(list, type, member) container_of((list)->prev, type, member)
#define list_pop(list, type, member) container_of(list_shift(list), type, member)

/* Declares `item`. The body may unlink or free it, but no other node. */
/* NOLINTBEGIN(bugprone-macro-parentheses): `type` and `item` form a declaration. */
#define list_for_each(item, head, type, member)                                                    \
	for (type *item = list_first(head, type, member), *item##_next;                            \
	     (char *)item + offsetof(type, member) != (const char *)(head) &&                      \
	     (item##_next = list_first(&item->member, type, member), true);                        \
	     item = item##_next)
/* NOLINTEND(bugprone-macro-parentheses) */

static inline unsigned list_length(const struct list *list)
{
	unsigned length = 0;

	for (const struct list *link = list->next; link != list; link = link->next)
		length++;
	return length;
}
