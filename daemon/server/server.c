/* Looking things up in the server: backends, volumes, free space and what the configuration says.
 */
#include "daemon/server/server.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "daemon/layout/space.h"

const char *origin_name(enum origin origin)
{
	return origin == ORIGIN_LIVE ? "live" : "config";
}

struct backend *server_find_backend(const struct server *server, const char *name)
{
	struct name_entry *found = name_index_find(&server->backend_names, name);

	return found ? container_of(found, struct backend, by_name) : NULL;
}

struct volume *server_find_volume(const struct server *server, const char *name)
{
	struct name_entry *found = name_index_find(&server->volume_names, name);

	return found ? container_of(found, struct volume, by_name) : NULL;
}

void server_add_backend(struct backend *backend)
{
	struct server *server = backend->server;

	list_append(&server->backends, &backend->link);
	name_index_add(&server->backend_names, &backend->by_name, backend->device->config.name);
}

void server_remove_backend(struct backend *backend)
{
	list_remove(&backend->link);
	name_index_remove(&backend->server->backend_names, &backend->by_name);
}

void backend_rename(struct backend *backend, const char *name)
{
	struct name_index *names = &backend->server->backend_names;

	name_index_remove(names, &backend->by_name);
	device_rename(backend->device, name);
	name_index_add(names, &backend->by_name, device_name(backend->device));
	write_log_note_rename(&backend->log_layer);
}

const struct backend_config *server_backend_section(const struct server *server,
						    const char *backend)
{
	const struct backend_config *section = config_find_backend(&server->config, backend);

	if (section && section->device.source &&
	    tombstones_have(&server->layout.removed_backends, backend))
		return NULL;
	return section;
}

enum origin server_backend_origin(const struct server *server, const char *backend)
{
	const struct backend_config *section = server_backend_section(server, backend);

	return section && section->device.source ? ORIGIN_CONFIG : ORIGIN_LIVE;
}

struct server_settings server_configured_settings(const struct server *server)
{
	struct server_settings settings = server->config.as_read;
	struct setting_target target = {.server = &settings};

	overrides_apply(&server->layout.overrides, &server->config, SCOPE_SERVER, NULL, &target);
	overrides_apply(&server->layout.overrides, &server->config, SCOPE_TIER, NULL, &target);
	return settings;
}

struct backend_config server_backend_options(const struct server *server, const char *backend)
{
	struct backend_config options =
		*(server_backend_section(server, backend) ?: &server->config.backend_defaults);

	overrides_apply(&server->layout.overrides, &server->config, SCOPE_BACKEND, backend,
			&(struct setting_target){.backend = &options});
	return options;
}

struct container_options server_container_options(const struct server *server, const char *name)
{
	struct container_config section = *(config_find_container(&server->config, name)
						    ?: &server->config.container_defaults);

	overrides_apply(&server->layout.overrides, &server->config, SCOPE_CONTAINER, name,
			&(struct setting_target){.container = &section});
	return section.options;
}

void backend_configure(struct backend *backend, const struct backend_config *options)
{
	struct device_config asked = options->device;

	asked.no_discard = !options->discard;
	device_configure(backend->device, &asked);
	backend->options = *options;
	backend->options.device = backend->device->config;
	backend->options.device.read_only = asked.read_only;
}

bool server_backend_is_tiers(const struct server *server, const struct layout_backend *entry)
{
	return entry->user_count ? layout_only_tier_uses(&server->layout, entry)
				 : spans_use(&server->config.tier_map, entry->name);
}

void server_blame_backend(const struct server *server, const char *name, struct error *error)
{
	const struct backend_config *section = server_backend_section(server, name);

	error_prefix(error, "backend \"%s\"", name);
	config_blame(&server->config, section ? config_line(&section->lines, "path") : 0, error);
}

bool server_can_read(const struct device *device)
{
	return !device->config.inspect || !device->remote || source_is_ceph(device->config.source);
}

/* The list is parted by commas, which a name may hold too. */
bool server_accepts_backend(const struct server *server, const char *name)
{
	const char *list = server->config.settings.accept_backends;
	size_t length = strlen(name);

	for (; list; list = strchr(list, ',')) {
		list += *list == ',';
		list += strspn(list, " ");
		if (!strncmp(list, name, length) && (!list[length] || list[length] == ','))
			return true;
	}
	return false;
}

void server_overrule(struct server *server, const struct layout *labelled)
{
	uint64_t latest = max_u64(server->layout.serial, labelled->serial);

	server->next_serial = max_u64(server->next_serial, latest + 1);
}

void server_pass_overruled(struct server *server)
{
	server->layout.serial = max_u64(server->layout.serial, server->next_serial);
}

const char *server_whole_owner(const struct server *server, const char *backend)
{
	const struct backend_config *section = server_backend_section(server, backend);

	return section ? section->whole_owner : NULL;
}

const char *server_reserved_for(const struct server *server, const struct backend *backend)
{
	const struct device *device = backend->device;
	const struct layout_backend *entry =
		layout_find_backend(&server->layout, device->config.name);

	if (!entry || device_state(device) == DEVICE_MISSING)
		return "is missing";
	if (device->read_only)
		return "is read-only";
	if (name_is_tier_backend(entry->name))
		return "was given whole to the tier";
	if (entry->pooled && !backend->label_unread)
		return NULL;
	if (server_whole_owner(server, entry->name))
		return "was given whole to a container";
	return *backend->contents.text ? backend->contents.text : NULL;
}

uint64_t server_room_bytes(const struct server *server, const struct backend *backend)
{
	if (server_reserved_for(server, backend))
		return 0;
	return space_unused_bytes(
		&server->layout,
		layout_find_backend(&server->layout, backend->device->config.name));
}

uint64_t server_free_bytes(const struct server *server, const struct backend *backend)
{
	const char *name = backend->device->config.name;
	uint64_t room_bytes = server_room_bytes(server, backend);

	if (room_bytes && layout_find_backend(&server->layout, name)->labelled &&
	    layout_stores_on(&server->layout, name))
		return room_bytes - SPACE_LABEL_BYTES;
	return room_bytes;
}

/* Whether nothing will write to it: no container, no tier, nor ancrctl handing out its space. */
static bool only_read(const struct server *server, const struct layout_backend *entry)
{
	const char *backend = entry->name;

	for (unsigned i = 0; i < entry->user_count; i++) {
		const struct layout_container *container = entry->users[i];

		if (container == server->layout.tier || spans_use(&container->target, backend) ||
		    !server_container_options(server, container->name).settings.read_only)
			return false;
	}
	if (entry->user_count && (!server->state_dir.path || server_whole_owner(server, backend)))
		return true;
	return server->config.container_defaults.options.settings.read_only;
}

struct device_config server_device_config(const struct server *server,
					  const struct layout_backend *entry,
					  const struct backend_config *options)
{
	struct device_config config = options->device;

	config.stored_size_bytes = layout_pins(&server->layout, entry) ? entry->size_bytes : 0;
	config.no_discard = !options->discard;
	config.name = entry->name;
	config.source = entry->source;
	config.inspect = server->config.settings.check;
	config.read_only = config.read_only || config.inspect || only_read(server, entry);
	return config;
}

int server_build_map(const struct server *server, const struct spans *spans, struct map *map,
		     struct error *error)
{
	for (unsigned i = 0; i < spans->count; i++) {
		const struct span *span = &spans->items[i];
		int err = map_append(map, server_find_backend(server, span->backend)->device,
				     span->offset_bytes, span->length_bytes);

		if (err) {
			map_clear(map);
			return error_set(error, err, "cannot build the map: %s", strerror(-err));
		}
	}
	return 0;
}
