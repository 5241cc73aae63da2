/* Free space is never recorded: it is what lies between the extents, so it cannot leak. */
#include "daemon/layout/space.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "util/units.h"

struct range {
	uint64_t start, end;
	const struct layout_container *owner;
	unsigned order; /* In the layout. */
};

struct ranges {
	struct range *items;
	unsigned count;
};

static void add_used(struct ranges *used, const struct layout_container *owner,
		     const struct spans *spans, const char *backend)
{
	for (unsigned i = 0; i < spans->count; i++) {
		const struct span *span = &spans->items[i];

		if (strcmp(span->backend, backend) != 0)
			continue;
		used->items[used->count] =
			(struct range){span->offset_bytes, span_end(span), owner, used->count};
		used->count++;
	}
}

static int by_start(const void *left, const void *right)
{
	const struct range *a = left, *b = right;

	return (a->start > b->start) - (a->start < b->start);
}

/* In order, with room for one more. `items` is NULL if out of memory. */
static struct ranges used_ranges(const struct layout *layout, const char *backend)
{
	const struct layout_backend *entry = layout_find_backend(layout, backend);
	size_t most = 1;

	for (unsigned i = 0; i < entry->user_count; i++)
		most += entry->users[i]->map.count + entry->users[i]->target.count;

	struct ranges used = {.items = malloc(most * sizeof(struct range))};

	if (!used.items)
		return used;
	for (unsigned i = 0; i < entry->user_count; i++) {
		const struct layout_container *container = entry->users[i];

		add_used(&used, container, &container->map, backend);
		add_used(&used, container, &container->target, backend);
	}
	qsort(used.items, used.count, sizeof(struct range), by_start);
	return used;
}

/* The gap before each extent and after the last. Some are empty. */
static struct ranges gaps_of(const struct layout *layout, const struct layout_backend *backend)
{
	struct ranges ranges = used_ranges(layout, backend->name);
	uint64_t size_bytes = backend->size_bytes;
	uint64_t start = 0;

	if (!ranges.items)
		return ranges;
	ranges.items[ranges.count++] = (struct range){.start = size_bytes, .end = size_bytes};
	for (unsigned i = 0; i < ranges.count; i++) {
		struct range used = ranges.items[i];
		uint64_t end =
			used.owner ? align_down(used.start, SPACE_ALIGNMENT_BYTES) : size_bytes;

		ranges.items[i] = (struct range){.start = start,
						 .end = max_u64(start, min_u64(end, size_bytes))};
		start = min_u64(used.end, size_bytes);
	}
	return ranges;
}

/* The gap's usable bytes, if a container's offset `at` is to be aligned with the backend. */
static uint64_t aligned_bytes(const struct range *gap, uint64_t at)
{
	uint64_t start = gap->start + (at - gap->start) % SPACE_ALIGNMENT_BYTES;

	return gap->end - min_u64(start, gap->end);
}

static void describe_overlap(const struct range *culprit, const struct range *other,
			     const char *backend, struct error *error)
{
	struct short_text at = format_size(max_u64(culprit->start, other->start));

	if (culprit->owner == other->owner)
		error_format(error, "two extents of %s overlap on backend \"%s\" at %s",
			     layout_title(culprit->owner).text, backend, at.text);
	else
		error_format(error,
			     "%s overlaps %s%s on backend \"%s\" at %s; "
			     "change its offset or length",
			     layout_title(culprit->owner).text, layout_title(other->owner).text,
			     other->owner->stored ? " (from the state directory)" : "", backend,
			     at.text);
}

int space_check_overlap(const struct layout *layout, const char *backend,
			const struct layout_container **culprit, struct error *error)
{
	struct ranges used = used_ranges(layout, backend);
	int err = used.items ? 0 : error_set(error, -ENOMEM, "out of memory");

	for (unsigned i = 1; !err && i < used.count; i++) {
		const struct range *a = &used.items[i - 1], *b = &used.items[i];

		if (a->end <= b->start)
			continue;

		/* Blame the configuration, which can be edited, and its later line first. */
		bool first = a->owner->stored == b->owner->stored ? a->order > b->order
								  : b->owner->stored;

		describe_overlap(first ? a : b, first ? b : a, backend, error);
		*culprit = first ? a->owner : b->owner;
		err = -EINVAL;
	}
	free(used.items);
	return err;
}

uint64_t space_unused_bytes(const struct layout *layout, const struct layout_backend *backend)
{
	struct ranges gaps = gaps_of(layout, backend);
	uint64_t total = 0;

	for (unsigned i = 0; i < gaps.count; i++)
		total += aligned_bytes(&gaps.items[i], 0);
	free(gaps.items);
	return total;
}

uint64_t space_first_used(const struct layout *layout, const char *backend)
{
	struct ranges used = used_ranges(layout, backend);
	uint64_t first = used.items ? UINT64_MAX : 0;

	if (used.items && used.count)
		first = used.items[0].start;
	free(used.items);
	return first;
}

struct space_request {
	uint64_t size_bytes;
	uint64_t at_bytes;  /* In the container. */
	uint64_t adjoining; /* Where on the backend the container ends, or UINT64_MAX. */
	bool aligned, spares_label;
};

/* The gap that continues the container; or the smallest that has it all; or the largest. */
static struct range *best_gap(const struct ranges *gaps, const struct space_request *wanted,
			      uint64_t at)
{
	struct range *best = &gaps->items[0];

	for (struct range *gap = gaps->items; gap < gaps->items + gaps->count; gap++) {
		uint64_t has = aligned_bytes(gap, at), best_has = aligned_bytes(best, at);

		if (gap->start == wanted->adjoining && has && has == gap->end - gap->start)
			return gap;
		if (best_has < wanted->size_bytes ? has > best_has
						  : has >= wanted->size_bytes && has < best_has)
			best = gap;
	}
	return best;
}

static int take(const struct layout *layout, const struct layout_backend *backend,
		struct space_request wanted, struct spans *taken, struct error *error)
{
	struct ranges gaps = gaps_of(layout, backend);
	int err = gaps.items ? 0 : error_set(error, -ENOMEM, "out of memory");

	if (!err && wanted.spares_label && gaps.items[0].end >= SPACE_LABEL_BYTES)
		gaps.items[0].start = SPACE_LABEL_BYTES;
	while (wanted.size_bytes && !err) {
		uint64_t at = wanted.aligned ? wanted.at_bytes : 0;
		struct range *gap = best_gap(&gaps, &wanted, at);
		uint64_t start = gap->end - aligned_bytes(gap, at);
		uint64_t length = min_u64(wanted.size_bytes, gap->end - start);

		err = length ? spans_append(taken, backend->name, start, length, error) : -ENOSPC;
		gap->start = start + length;
		wanted.at_bytes += length;
		wanted.size_bytes -= length;
	}
	free(gaps.items);
	return err;
}

int space_allocate(const struct layout *layout, const struct layout_backend *backend,
		   uint64_t size_bytes, const struct spans *before, struct spans *taken,
		   struct error *error)
{
	/* On a nearly full backend, give up the alignment first, and then the label. */
	static const struct {
		bool aligned, spares_label;
	} tries[] = {{true, true}, {false, true}, {true, false}, {false, false}};
	const struct span *last = before->count ? &before->items[before->count - 1] : NULL;
	struct space_request wanted = {
		.size_bytes = size_bytes,
		.at_bytes = spans_bytes(before),
		.adjoining =
			last && !strcmp(last->backend, backend->name) ? span_end(last) : UINT64_MAX,
	};
	uint64_t unused_bytes = space_unused_bytes(layout, backend);
	bool may_fit = last || size_bytes <= unused_bytes; /* `last` may end mid-block. */

	for (size_t i = 0; may_fit && i < ARRAY_SIZE(tries); i++) {
		wanted.aligned = tries[i].aligned;
		wanted.spares_label = tries[i].spares_label;

		int err = take(layout, backend, wanted, taken, error);

		if (err != -ENOSPC)
			return err;
		spans_clear(taken);
	}
	return error_set(
		error, -ENOSPC, "backend \"%s\" has too little free space: %s, where %s is needed",
		backend->name, format_size(unused_bytes).text, format_size(size_bytes).text);
}
