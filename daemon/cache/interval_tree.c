/* A treap, in which a range's priority is the hash of its serial number. */
#include "daemon/cache/interval_tree.h"

#include "util/rng.h"

static bool outranks(const struct interval *range, const struct interval *other)
{
	return !other || (range && hash_u64(range->serial) > hash_u64(other->serial));
}

static uint64_t reach_of(const struct interval *range)
{
	return range ? range->reach_block : 0;
}

static uint64_t least_serial_of(const struct interval *range)
{
	return range ? range->least_serial : UINT64_MAX;
}

static void measure(struct interval *range)
{
	range->reach_block = max_u64(range->end_block,
				     max_u64(reach_of(range->child[0]), reach_of(range->child[1])));
	range->least_serial = min_u64(range->serial, min_u64(least_serial_of(range->child[0]),
							     least_serial_of(range->child[1])));
}

static struct interval **place_of(struct interval_tree *tree, const struct interval *range)
{
	return range->parent ? &range->parent->child[range->parent->child[1] == range]
			     : &tree->root;
}

/* Rotate a range into its parent's place. */
static void lift(struct interval_tree *tree, struct interval *range)
{
	struct interval *parent = range->parent;
	bool side = parent->child[1] == range;
	struct interval *between = range->child[!side];

	*place_of(tree, parent) = range;
	range->parent = parent->parent;
	range->child[!side] = parent;
	parent->parent = range;
	parent->child[side] = between;
	if (between)
		between->parent = parent;
	measure(parent);
	measure(range);
}

void interval_add(struct interval_tree *tree, struct interval *range)
{
	interval_add_as(tree, range, tree->added + 1);
}

void interval_add_as(struct interval_tree *tree, struct interval *range, uint64_t serial)
{
	struct interval **place = &tree->root, *parent = NULL;

	while (*place) {
		parent = *place;
		parent->reach_block = max_u64(parent->reach_block, range->end_block);
		place = &parent->child[range->first_block >= parent->first_block];
	}
	*place = range;
	range->least_serial = range->serial = tree->added = serial;
	range->reach_block = range->end_block;
	range->parent = parent;
	range->child[0] = range->child[1] = NULL;
	while (range->parent && outranks(range, range->parent))
		lift(tree, range);
}

void interval_remove(struct interval_tree *tree, struct interval *range)
{
	while (range->child[0] || range->child[1])
		lift(tree, range->child[!outranks(range->child[0], range->child[1])]);
	*place_of(tree, range) = NULL;
	for (struct interval *above = range->parent;
	     above &&
	     (above->reach_block == range->end_block || above->least_serial == range->serial);
	     above = above->parent)
		measure(above);
	range->serial = 0;
}

/* NOLINTNEXTLINE(misc-no-recursion): no deeper than the tree. */
static struct interval *last_older_below(struct interval *top, const struct interval *range)
{
	for (; reach_of(top) > range->first_block && top->least_serial < range->serial;
	     top = top->child[0]) {
		if (top->first_block >= range->end_block)
			continue;

		struct interval *later = last_older_below(top->child[1], range);

		if (later)
			return later;
		if (top->end_block > range->first_block && top->serial < range->serial)
			return top;
	}
	return NULL;
}

struct interval *interval_last_older(const struct interval_tree *tree, const struct interval *range)
{
	return last_older_below(tree->root, range);
}

static struct interval *first_below(struct interval *range, uint64_t first_block,
				    uint64_t end_block)
{
	while (reach_of(range) > first_block) {
		if (reach_of(range->child[0]) > first_block)
			range = range->child[0];
		else if (range->first_block >= end_block)
			return NULL;
		else if (range->end_block > first_block)
			return range;
		else
			range = range->child[1];
	}
	return NULL;
}

struct interval *interval_first(const struct interval_tree *tree, uint64_t first_block,
				uint64_t end_block)
{
	return first_below(tree->root, first_block, end_block);
}

struct interval *interval_next(const struct interval *range, uint64_t first_block,
			       uint64_t end_block)
{
	for (;;) {
		struct interval *next = first_below(range->child[1], first_block, end_block);

		if (next)
			return next;
		while (range->parent && range->parent->child[1] == range)
			range = range->parent;
		next = range->parent;
		if (!next || next->first_block >= end_block)
			return NULL;
		if (next->end_block > first_block)
			return next;
		range = next;
	}
}
