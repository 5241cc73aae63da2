/* A pairing heap (Fredman, Sedgewick, Sleator and Tarjan, 1986): no timer precedes its parent. */
#include "util/timer.h"

static bool precedes(const struct timer *a, const struct timer *b)
{
	return a->deadline_ns != b->deadline_ns ? a->deadline_ns < b->deadline_ns
						: a->serial < b->serial;
}

static void attach(struct timer **place, struct timer *timer)
{
	*place = timer;
	if (timer)
		timer->place = place;
}

/* Join two trees, either of which may be NULL. The root's `sibling` and `place` are left unset. */
static struct timer *meld(struct timer *a, struct timer *b)
{
	if (!a || !b)
		return a ? a : b;

	struct timer *root = precedes(a, b) ? a : b;
	struct timer *other = root == a ? b : a;

	attach(&other->sibling, root->child);
	attach(&root->child, other);
	return root;
}

/* Two passes give the amortised bound: in pairs from the first, then all from the last. */
static struct timer *meld_siblings(struct timer *next)
{
	struct timer *pairs = NULL, *root = NULL;

	while (next) {
		struct timer *first = next, *second = first->sibling;

		next = second ? second->sibling : NULL;
		first = meld(first, second);
		first->sibling = pairs;
		pairs = first;
	}
	for (; pairs; pairs = next) {
		next = pairs->sibling;
		root = meld(root, pairs);
	}
	return root;
}

/* Its children take its place as one tree, so the heap itself need not be known. */
void timer_cancel(struct timer *timer)
{
	if (!timer_armed(timer))
		return;

	struct timer *heir = meld_siblings(timer->child);

	if (heir)
		attach(&heir->sibling, timer->sibling);
	attach(timer->place, heir ? heir : timer->sibling);
	timer->place = NULL;
}

void timer_heap_add(struct timer_heap *heap, struct timer *timer, uint64_t deadline_ns)
{
	timer_cancel(timer);
	timer->deadline_ns = deadline_ns;
	timer->serial = ++heap->added;
	timer->child = timer->sibling = NULL;
	attach(&heap->first, meld(heap->first, timer));
}
