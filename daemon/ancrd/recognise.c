/* Checks the open backends against what the state file remembers of them. */
#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "daemon/ancrd/lifecycle.h"
#include "util/log.h"

static bool differs(const struct layout_backend *known, const struct device *found,
		    struct error *change)
{
	if (known->size_bytes != found->size_bytes)
		error_format(change, "size, from %" PRIu64 " to %" PRIu64 " bytes",
			     known->size_bytes, found->size_bytes);
	else if (!layout_recognises(known, found))
		error_format(change, "identity, from \"%s\" to \"%s\"", known->identity,
			     found->identity);
	else
		return false;
	return true;
}

static int refuse_swap(const struct server *server, const struct layout_backend *entry,
		       const struct layout_backend *other, struct error *error)
{
	const struct device *others = server_find_backend(server, other->name)->device;
	bool mutual = layout_recognises(entry, others);

	return error_set(error, -ESTALE,
			 "%s has changed identity: it is what backend \"%s\" was when the state in "
			 "%s was stored; check the paths, or if that is meant, start once with "
			 "--accept-backend %s%s%s",
			 entry->source, other->name, server->state_dir.path, entry->name,
			 mutual ? "," : "", mutual ? other->name : "");
}

/* One that holds nothing of ancrctl's may be replaced, but not by the storage of another. */
static int check(const struct server *server, struct layout_backend *entry,
		 const struct device *device, struct error *error)
{
	const struct layout_backend *other = layout_recognises(entry, device)
						     ? NULL
						     : layout_find_storage(&server->layout, device);
	struct error change;

	if (other)
		return refuse_swap(server, entry, other, error);
	if (!*entry->identity || !differs(entry, device, &change))
		return 0;
	if (layout_pins(&server->layout, entry))
		return error_set(
			error, -ESTALE,
			"%s has changed %s, since the state in %s was stored; check the path, or "
			"if it does hold the same data, start once with --accept-backend %s",
			entry->source, change.message, server->state_dir.path, entry->name);
	log_info("backend \"%s\" has changed %s", entry->name, change.message);
	entry->pooled = entry->labelled = false;
	return 0;
}

/* NULL if it is missing, and so keeps what is remembered of it. */
static const struct device *present(const struct server *server, const struct layout_backend *entry)
{
	const struct device *device = server_find_backend(server, entry->name)->device;

	return device_state(device) == DEVICE_MISSING ? NULL : device;
}

/* Other storage in the place of the tier's is left alone, as if that were absent. */
static int set_aside_if_replaced(struct server *server, const struct layout_backend *entry,
				 struct error *error)
{
	struct backend *backend = server_find_backend(server, entry->name);
	struct error change;

	if (!server_backend_is_tiers(server, entry) || !present(server, entry) ||
	    !*entry->identity || server_accepts_backend(server, entry->name) ||
	    !differs(entry, backend->device, &change))
		return 0;

	struct device *stand_in = device_missing(&backend->device->config);

	if (!stand_in)
		return error_set(error, -ENOMEM, "out of memory");
	log_warning(
		"starting without backend \"%s\": %s has changed %s; to let the tier overwrite it, start once with --accept-backend %s",
		entry->name, entry->source, change.message, entry->name);
	name_index_remove(&server->backend_names, &backend->by_name);
	device_close(backend->device);
	backend->device = stand_in;
	name_index_add(&server->backend_names, &backend->by_name, stand_in->config.name);
	return 0;
}

static void identify(struct layout *layout, struct layout_backend *entry,
		     const struct device *device)
{
	if (!layout_recognises(entry, device) && spans_use(&layout->known_tier, entry->name))
		spans_clear(&layout->known_tier);
	layout_identify(entry, device);
}

int server_recognise_backends(struct server *server, struct error *error)
{
	list_for_each (entry, &server->layout.backends, struct layout_backend, link)
		if (set_aside_if_replaced(server, entry, error))
			return -ENOMEM;
	list_for_each (entry, &server->layout.backends, struct layout_backend, link) {
		const struct device *device = present(server, entry);

		if (device && !server_accepts_backend(server, entry->name) &&
		    check(server, entry, device, error)) {
			server_blame_backend(server, entry->name, error);
			return -ESTALE;
		}
	}
	list_for_each (entry, &server->layout.backends, struct layout_backend, link)
		if (present(server, entry))
			identify(&server->layout, entry, present(server, entry));
	return 0;
}
