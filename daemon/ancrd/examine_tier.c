/*
 * Keeps a start from putting the tier on somebody's data. Cached data may look like anything, so of
 * the bytes that are a tier's already only the front is examined, and that of their backend, in
 * case either has been formatted since. Signatures that were given up may last there, so the state
 * remembers them.
 */
#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "daemon/admin/probe.h"
#include "daemon/ancrd/lifecycle.h"
#include "util/log.h"

/* Of one extent of the tier. */
struct examination {
	struct server *server;
	const struct span *span;
	struct backend *backend;
	struct layout_backend *entry;
	struct probe *probe;
	bool accepted;
	bool known;	     /* The state says that the tier has its first byte. */
	bool after_tier;     /* It begins in or behind a present or former tier. */
	uint64_t tier_bytes; /* How many of its first bytes that one had. */
};

static bool has_own_label(const struct examination *exam)
{
	return !exam->probe->label_err && exam->probe->label.layout.id == exam->server->layout.id;
}

static bool has_later_label(const struct examination *exam)
{
	return has_own_label(exam) &&
	       exam->probe->label.layout.serial > exam->server->layout.serial;
}

/* Leaves in `probe->contents` what speaks against taking these bytes. */
static void examine(struct examination *exam, uint64_t offset_bytes, uint64_t end_bytes,
		    bool only_front)
{
	struct server *server = exam->server;
	struct probe *probe = exam->probe;
	struct device *device = exam->backend->device;
	struct extent extent = {device, offset_bytes, .length_bytes = end_bytes - offset_bytes};
	struct map map = {&extent, 1, extent.length_bytes};
	struct completion probed;

	/* Each read ends within its backend's timeout. */
	probe->only_front = only_front;
	probe_map(probe, server, &map, completion_task(&probed));
	while (!completion_wait(&server->loop, &probed, 5 * NS_PER_S))
		log_info("waiting for backend \"%s\" to answer", device->config.name);
	if (only_front && probe->err)
		probe->contents = (struct contents){0};
	if (!*probe->contents.text && !probe->label_err &&
	    probe->label.layout.id != server->layout.id)
		snprintf(probe->contents.text, sizeof(probe->contents.text),
			 "holds the label of the state directory %.400s", probe->label.state_dir);
	if (exam->accepted && has_later_label(exam))
		server_overrule(server, &probe->label.layout);
	device->stats = (struct device_stats){0};
}

/* For what the last probe has found. */
static int refuse(struct examination *exam, struct error *error)
{
	struct server *server = exam->server;
	struct layout_backend *entry = exam->entry;
	const struct contents *contents = &exam->probe->contents;

	if (!server->layout.tier->stored) {
		error_format(
			error,
			"%s %s, which the tier would overwrite; check the path, or to give that up, "
			"start once with --accept-backend %s",
			entry->source, contents->text, entry->name);
		config_blame_tier(&server->config, error);
		return -EINVAL;
	}
	/* It must not become free space when the tier is removed. */
	if (layout_only_tier_uses(&server->layout, entry)) {
		exam->backend->contents = *contents;
		entry->pooled = entry->labelled = false;
	}
	error_format(error, "%s now %s; ancrctl remove-tier lets go of it", entry->source,
		     contents->text);
	return server_forgo_tier(server, error);
}

/* A signature at the backend's ends speaks for all of it, unless it may be a container's. */
static bool ends_count(const struct examination *exam)
{
	const struct layout *layout = &exam->server->layout;

	return space_first_used(layout, exam->entry->name) ||
	       (!exam->known && layout_only_tier_uses(layout, exam->entry));
}

/* Whether the front that was probed has no other signature than a tier's, or one that is given up.
 */
static bool is_given_up(const struct examination *exam, bool consent, uint32_t *given_up)
{
	const struct contents *found = &exam->probe->contents;

	if (!*found->text || found->is_tier)
		return true;
	if (consent)
		*given_up = contents_mark(found);
	return (consent || exam->known) && *given_up == contents_mark(found);
}

static bool overlaps_tier(const struct examination *exam, const struct spans *spans,
			  const char *backend)
{
	const struct spans *map = &exam->server->layout.tier->map;

	for (unsigned i = 0; i < spans->count; i++) {
		for (unsigned j = 0; j < map->count; j++) {
			const struct span *theirs = &spans->items[i], *ours = &map->items[j];

			if (!strcmp(theirs->backend, backend) &&
			    !strcmp(ours->backend, exam->entry->name) &&
			    theirs->offset_bytes < span_end(ours) &&
			    ours->offset_bytes < span_end(theirs))
				return true;
		}
	}
	return false;
}

/* The serial alone does not tell, since a restored state counts on from an earlier one. */
static bool label_allows_tier(const struct examination *exam)
{
	const struct layout *found = &exam->probe->label.layout;

	if (!has_own_label(exam) || (has_later_label(exam) && !exam->accepted))
		return false;

	const struct layout_backend *entry = layout_find_storage(found, exam->backend->device);
	const char *name = entry ? entry->name : exam->entry->name;

	list_for_each (container, &found->containers, struct layout_container, link)
		if ((container->stored && overlaps_tier(exam, &container->map, name)) ||
		    overlaps_tier(exam, &container->target, name))
			return false;
	return true;
}

static bool backend_front_passes(struct examination *exam)
{
	const struct layout *layout = &exam->server->layout;
	struct layout_backend *entry = exam->entry;
	struct probe *probe = exam->probe;
	struct contents *found = &probe->contents;
	uint64_t offset_bytes = exam->span->offset_bytes;

	if (!offset_bytes || !ends_count(exam))
		return true;
	examine(exam, 0, exam->backend->device->size_bytes, true);
	/* A label that is no longer kept up says nothing about the containers. */
	if (entry->labelled ? probe->label_err || label_allows_tier(exam) : has_own_label(exam))
		*found = probe->signature;
	/* The survey has looked further, for what has taken the place of its label. */
	if (!*found->text && layout->tier->stored && !entry->pooled)
		*found = exam->backend->contents;
	if (found->is_tier && !exam->known) {
		exam->after_tier = true;
		exam->tier_bytes = found->tier_bytes - min_u64(found->tier_bytes, offset_bytes);
	}
	return is_given_up(exam, exam->accepted || (entry->pooled && !exam->known),
			   &entry->given_up_front);
}

/*
 * It may begin with any cached block, but a client cannot make up a label of ours. An earlier one
 * lasts there until a block lands on it, so only one of a later state counts.
 */
static bool later_front_passes(struct examination *exam)
{
	if (exam->span->offset_bytes)
		return true;
	examine(exam, 0, span_end(exam->span), true);
	return exam->accepted || !has_later_label(exam) || !*exam->probe->contents.text;
}

/* Only the first extent begins with a superblock. Until one is stored, our label lasts there. */
static bool front_passes(struct examination *exam)
{
	const struct contents *found = &exam->probe->contents;
	bool first = exam->span == exam->server->layout.tier->map.items;

	if (exam->known && !first)
		return later_front_passes(exam);
	examine(exam, exam->span->offset_bytes, span_end(exam->span), true);
	if (exam->known && label_allows_tier(exam))
		exam->probe->contents = exam->probe->signature;
	if (first && found->tier_bytes)
		exam->server->log_is_orphan = false; /* A stop has emptied it. */
	/* One that was given up can have lasted only behind the superblock. Else it is back. */
	if (first && !exam->probe->err && !exam->probe->begins_as_tier)
		exam->entry->given_up_tier_front = 0;
	exam->after_tier |= found->is_tier;
	exam->tier_bytes = found->tier_bytes ?: exam->tier_bytes;
	return is_given_up(exam, exam->accepted,
			   first ? &exam->entry->given_up_tier_front : &(uint32_t){0});
}

/* A tier may have had the place of the label, so data behind one needs no signature to count. */
static bool rest_passes(struct examination *exam)
{
	const struct span *span = exam->span;
	struct probe *probe = exam->probe;
	char *text = probe->contents.text;
	uint64_t size_bytes = exam->backend->device->size_bytes;

	if (exam->accepted || exam->tier_bytes >= span->length_bytes ||
	    (exam->after_tier && exam->entry->pooled))
		return true;
	examine(exam, span->offset_bytes + exam->tier_bytes, span_end(span), false);
	if (!*text && exam->after_tier && !probe->blank)
		snprintf(text, sizeof(probe->contents.text), "holds data beyond its former tier");
	if (!*text && !exam->after_tier && !exam->entry->pooled &&
	    span->length_bytes < size_bytes && ends_count(exam))
		examine(exam, 0, size_bytes, false);
	return !*text;
}

/* How many of the span's first bytes the state knows as the tier's. */
static uint64_t known_bytes(const struct layout *layout, const struct span *span)
{
	const struct spans *known = layout->tier->stored ? &layout->tier->map : &layout->known_tier;

	for (unsigned i = 0; i < known->count; i++) {
		const struct span *had = &known->items[i];

		if (!strcmp(had->backend, span->backend) &&
		    had->offset_bytes <= span->offset_bytes && span->offset_bytes < span_end(had))
			return span_end(had) - span->offset_bytes;
	}
	return 0;
}

/* Clears `*seen` if it cannot look. */
static int judge_span(struct server *server, struct probe *probe, const struct span *span,
		      bool *seen, struct error *error)
{
	struct examination exam = {
		.server = server,
		.span = span,
		.backend = server_find_backend(server, span->backend),
		.entry = layout_find_backend(&server->layout, span->backend),
		.probe = probe,
		.accepted = server_accepts_backend(server, span->backend),
		.tier_bytes = known_bytes(&server->layout, span),
	};

	exam.known = exam.after_tier = exam.tier_bytes;
	if (device_state(exam.backend->device) == DEVICE_MISSING ||
	    !server_can_read(exam.backend->device)) {
		*seen = false;
		return 0;
	}
	if (backend_front_passes(&exam) && front_passes(&exam) && rest_passes(&exam))
		return 0;
	if (!probe->err)
		return refuse(&exam, error);
	*seen = false;
	error_format(error, "backend \"%s\" %s", span->backend, probe->contents.text);
	return server_forgo_tier(server, error);
}

/* Every start makes the file of dirty flags. A state.json without it was restored from a label. */
static bool may_have_orphan_log(const struct server *server)
{
	const struct layout *layout = &server->layout;

	return layout->tier->log_bytes && known_bytes(layout, layout->tier->map.items) &&
	       faccessat(server->state_dir.fd, DIRTY_FLAGS_FILE, F_OK, 0);
}

int server_examine_tier(struct server *server, struct error *error)
{
	struct layout *layout = &server->layout;

	if (!layout->tier)
		return 0;

	const struct spans *map = &layout->tier->map;
	struct probe probe = {0};
	bool seen = true;
	int err = 0;

	server->log_is_orphan = may_have_orphan_log(server);
	for (unsigned i = 0; !err && !server->tier_unusable && i < map->count; i++)
		err = judge_span(server, &probe, &map->items[i], &seen, error);
	probe_clear(&probe);
	if (err || layout->tier->stored || server->tier_unusable || !seen)
		return err;
	spans_clear(&layout->known_tier);
	return spans_extend(&layout->known_tier, map, error);
}
