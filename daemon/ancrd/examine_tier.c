/*
 * Keeps a start from putting the tier on somebody's data. Cached data may look like anything, so of
 * a tier that the state knows only the front is examined, in case it has been formatted since.
 */
#include <errno.h>
#include <stdio.h>

#include "daemon/admin/probe.h"
#include "daemon/ancrd/lifecycle.h"
#include "util/log.h"

/* Leaves in `probe->contents` what speaks against taking these bytes. */
static void examine(struct server *server, struct probe *probe, struct device *device,
		    uint64_t offset_bytes, uint64_t length_bytes)
{
	struct extent extent = {device, offset_bytes, .length_bytes = length_bytes};
	struct map map = {&extent, 1, length_bytes};
	struct completion probed;

	/* Each read ends within its backend's timeout. */
	probe_map(probe, server, &map, completion_task(&probed));
	while (!completion_wait(&server->loop, &probed, 5 * NS_PER_S))
		log_info("waiting for backend \"%s\" to answer", device->config.name);
	if (!*probe->contents.text && !probe->label_err &&
	    probe->label.layout.id != server->layout.id)
		snprintf(probe->contents.text, sizeof(probe->contents.text),
			 "holds the label of the state directory %.400s", probe->label.state_dir);
	device->stats = (struct device_stats){0};
}

/* A signature at the backend's ends speaks for all of it, unless it may be a container's. */
static void examine_span(struct server *server, struct probe *probe, const struct span *span)
{
	const struct layout *layout = &server->layout;
	const struct layout_backend *entry = layout_find_backend(layout, span->backend);
	struct device *device = server_find_backend(server, span->backend)->device;

	examine(server, probe, device, span->offset_bytes, span->length_bytes);
	if (!*probe->contents.text && !probe->only_front && !entry->pooled &&
	    span->length_bytes < device->size_bytes &&
	    (layout_only_tier_uses(layout, entry) || space_first_used(layout, entry->name)))
		examine(server, probe, device, 0, device->size_bytes);
}

static int refuse(struct server *server, const char *name, const struct contents *contents,
		  struct error *error)
{
	const char *source = layout_find_backend(&server->layout, name)->source;

	if (server->layout.tier->stored) {
		error_format(error, "%s now %s; ancrctl remove-tier lets go of it", source,
			     contents->text);
		return server_forgo_tier(server, error);
	}
	error_format(error,
		     "%s %s, which the tier would overwrite; check the path, or to give that up, "
		     "start once with --accept-backend %s",
		     source, contents->text, name);
	config_blame_tier(&server->config, error);
	return -EINVAL;
}

/* Clears `*seen` if it cannot look. */
static int judge_span(struct server *server, struct probe *probe, const struct span *span,
		      bool *seen, struct error *error)
{
	const struct backend *backend = server_find_backend(server, span->backend);

	if (device_state(backend->device) == DEVICE_MISSING) {
		*seen = false;
		return 0;
	}
	if (server_accepts_backend(server, span->backend))
		return 0;

	/* The survey has found something else in the place of its label. */
	if (server->layout.tier->stored && *backend->contents.text && !backend->contents.is_tier &&
	    !layout_find_backend(&server->layout, span->backend)->pooled)
		return refuse(server, span->backend, &backend->contents, error);
	examine_span(server, probe, span);
	if (probe->err && !probe->only_front) {
		*seen = false;
		error_format(error, "backend \"%s\" %s", span->backend, probe->contents.text);
		return server_forgo_tier(server, error);
	}
	if (probe->err || !*probe->contents.text || probe->contents.is_tier)
		return 0;
	return refuse(server, span->backend, &probe->contents, error);
}

int server_examine_tier(struct server *server, struct error *error)
{
	struct layout *layout = &server->layout;

	if (!layout->tier || server->tier_unusable)
		return 0;

	const struct spans *map = &layout->tier->map;
	bool known = layout->tier->stored || spans_equal(map, &layout->known_tier), seen = true;
	struct probe probe = {.only_front = known};
	int err = 0;

	for (unsigned i = 0; !err && i < (known ? 1 : map->count); i++)
		err = judge_span(server, &probe, &map->items[i], &seen, error);
	probe_clear(&probe);
	if (err || known || !seen)
		return err;
	spans_clear(&layout->known_tier);
	return spans_extend(&layout->known_tier, map, error);
}
