#include "daemon/server/tiering.h"

#include <errno.h>

#include "daemon/server/machine.h"
#include "util/units.h"

#define INDEX_BYTES_PER_BLOCK 20

int tiering_start_backend(struct backend *backend, struct error *error)
{
	struct device *device = backend->device;
	const struct backend_config *options =
		server_backend_options(backend->server, device->config.name);
	int err = device_start(device, &backend->server->loop, error);

	backend->tier_layer =
		(struct tier_layer){.mode = options->tier_mode, .trusted = options->tier_trust};
	tier_layer_push(&backend->tier_layer, device);
	return err;
}

int tiering_check_size(const struct server *server, uint64_t size_bytes, struct error *error)
{
	uint64_t least_bytes = TIER_MIN_BLOCKS * server->config.settings.block_bytes;

	if (size_bytes >= least_bytes)
		return 0;
	return error_set(error, -EINVAL, "%s is too small; a tier needs at least %s, or %d blocks",
			 format_size(size_bytes).text, format_size(least_bytes).text,
			 TIER_MIN_BLOCKS);
}

static uint64_t max_index_bytes(void)
{
	return machine_memory_bytes() / 4;
}

int tiering_create(struct server *server, const struct spans *spans, uint64_t token,
		   struct tier **tier, struct error *error)
{
	const struct server_settings *settings = &server->config.settings;
	struct tier_config config = {
		.loop = &server->loop,
		.block_bytes = (uint32_t)settings->block_bytes,
		.max_index_bytes = max_index_bytes(),
		.write_budget_bytes = settings->tier_write_budget_bytes,
		.state_dir = &server->state_dir,
		.token = token,
	};
	int err = server_build_map(server, spans, &config.map, error);

	err = err ? err : tier_create(&config, tier, error);
	map_clear(&config.map);
	return err;
}

void tiering_start(struct server *server, struct tier *tier)
{
	const struct map *map = tier_map(tier);

	server->tier = tier;
	list_for_each (backend, &server->backends, struct backend, link)
		tier_attach(tier, &backend->tier_layer);
	tier_start(tier);
	for (uint32_t i = 0; i < map->count; i++)
		if (device_reachable(map->extents[i].device))
			device_measure(map->extents[i].device);
}

uint64_t tiering_index_bytes(const struct server *server)
{
	const struct layout_container *entry = server->layout.tier;

	if (!entry || server->tier_unusable)
		return 0;
	return min_u64(spans_bytes(&entry->map) / server->config.settings.block_bytes *
			       INDEX_BYTES_PER_BLOCK,
		       max_index_bytes());
}
