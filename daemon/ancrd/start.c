/* Brings an assembled server up. After a failure at any step, server_stop() undoes the rest. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>

#include "daemon/admin/admin.h"
#include "daemon/ancrd/endpoints.h"
#include "daemon/ancrd/latecomers.h"
#include "daemon/ancrd/lifecycle.h"
#include "daemon/ancrd/reload.h"
#include "daemon/server/cache_size.h"
#include "daemon/server/machine.h"
#include "daemon/server/tiering.h"
#include "daemon/tier/token.h"
#include "util/log.h"
#include "util/units.h"

static int start_loop(struct server *server, struct error *error)
{
	struct loop *loop = &server->loop;
	int err = loop->engine ? 0 : loop_init(loop, server->config.settings.engine, error);

	if (err)
		return err;
	server->started_ns = loop_clock_ns(loop);
	server->worker = worker_create(loop);
	return server->worker ? 0 : error_set(error, -EAGAIN, "cannot start a thread: %m");
}

/* Reserve address space to grow to all of RAM, or as much of that as the kernel grants. */
static int start_cache(struct server *server, struct error *error)
{
	const struct server_settings *settings = &server->config.settings;
	struct cache_config config = {.size_bytes = cache_size_at_start(server),
				      .block_bytes = (uint32_t)settings->block_bytes,
				      .policy = settings->policy,
				      .seed = settings->seed,
				      .dirty_age_ns = settings->dirty_age_ns};
	uint64_t room = min_u64(machine_memory_bytes(), POLICY_MAX_BLOCKS * settings->block_bytes);
	int err;

	config.dirty_max_bytes = share_of(settings->dirty_max, config.size_bytes);
	if (!machine_overcommits())
		room = min_u64(room, 2 * config.size_bytes);
	do {
		config.max_size_bytes =
			max_u64(align_down(room, settings->block_bytes), config.size_bytes);
		err = cache_create(&server->loop, &config, &server->cache, error);
		room /= 2;
	} while (err == -ENOMEM && config.max_size_bytes > config.size_bytes);
	if (!err)
		advisor_feed_set(&server->advisor_feed, server->cache, settings->advisor);
	return err;
}

static int start_backend(struct backend *backend, struct error *error)
{
	struct backend_config options =
		server_backend_options(backend->server, device_name(backend->device));
	int err = tiering_start_backend(backend, &options, error);

	if (err)
		error_prefix(error, "backend \"%s\"", backend->device->config.name);
	return err;
}

/* Nothing has been written to a backend yet, and little can still make the start fail. */
static int start_tier(struct server *server, struct error *error)
{
	const struct state_dir *dir = &server->state_dir;
	struct tier *tier;

	if (!server->layout.tier || server->tier_unusable)
		return tier_token_remove(dir, error);

	int err = tiering_create(server, &server->layout.tier->map, server->layout.tier->log_bytes,
				 tier_token_read(dir), &tier, error);

	if (!err)
		tiering_start(server, tier);
	return err;
}

/* A configuration's map is never rounded, since data lies where it says. */
static void warn_if_unaligned(const struct container *container)
{
	const struct map *map = &container->map;

	for (const struct extent *extent = map->extents; extent < map->extents + map->count;
	     extent++) {
		if ((extent->device_offset_bytes - extent->start_bytes) %
		    extent->device->alignment_bytes) {
			log_warning(
				"container \"%s\" is not aligned to the sectors of backend \"%s\", which "
				"makes it slow; ancrctl move mends that",
				container->name, extent->device->config.name);
			break;
		}
	}
	if (map->size_bytes % 512)
		log_warning(
			"container \"%s\" has %ju bytes, so QEMU and the kernel cannot use its last "
			"sector; grow it to a multiple of 4 KiB",
			container->name, (uintmax_t)map->size_bytes);
}

int server_start_volume(struct server *server, const struct server *plan,
			const struct layout_container *entry, struct volume **volume,
			struct error *error)
{
	if (spans_bytes(&entry->map) == SPAN_TO_END) {
		log_warning("container \"%s\" is not served: its size depends on a missing backend",
			    entry->name);
		return 0;
	}

	struct container_options options = server_container_options(plan, entry->name);
	int err = volume_create(server, plan, entry->name, &entry->map, &options, volume, error);

	if (err)
		error_prefix(error, "container \"%s\"", entry->name);
	else
		warn_if_unaligned((*volume)->container);
	return err;
}

static int survey(struct server *server, struct error *error)
{
	struct completion surveyed;

	/* Each read ends within its backend's timeout. */
	admin_survey(server, completion_task(&surveyed));
	while (!completion_wait(&server->loop, &surveyed, 5 * NS_PER_S))
		log_info("waiting for the backends to answer");
	return admin_survey_outcome(server, error);
}

/* Store what the start has changed: the backends' identities, and tombstones that hide nothing now.
 */
static int refresh_state(struct server *server, struct error *error)
{
	struct layout stored;
	bool in_doubt;

	layout_init(&stored);
	/* JSON has no unsigned numbers, and some of its readers keep only 53 bits. */
	if (!server->layout.id && !getentropy(&server->layout.id, sizeof(server->layout.id)))
		server->layout.id = server->layout.id >> 11 | 1;

	int err = state_load(&server->state_dir, &stored, error);
	char *before = state_encode(&stored);
	char *now = state_encode(&server->layout);

	if (!err && (!before || !now || strcmp(before, now) != 0))
		err = state_store(&server->state_dir, &server->layout, &in_doubt, error);
	/* The last server may have left its file's name unsynced. */
	err = err ? err : state_dir_sync(&server->state_dir, error);
	err = err ? err : losses_mark_running(server, error);
	free(now);
	free(before);
	layout_clear(&stored);
	return err;
}

static void announce_tier(const struct server *server)
{
	const struct layout_container *tier = server->layout.tier;

	log_info("tier: %s on backend \"%s\"%s%s", format_size(spans_bytes(&tier->map)).text,
		 tier->map.items->backend, tier->map.count > 1 ? " and more" : "",
		 server->state_dir.path ? "" : "; without a state-dir it starts cold each time");
	if (tier->log_bytes)
		log_info("write log: %s of that", format_size(tier->log_bytes).text);
}

static void announce(const struct server *server)
{
	const struct cache_config *cache = &server->cache->config;
	char *uri = endpoints_uri(server);

	list_for_each (volume, &server->volumes, struct volume, link) {
		const struct container *container = volume->container;

		log_info("export \"%s\": %s, %s", container->name,
			 format_size(container->map.size_bytes).text,
			 container->settings.read_only
				 ? "read-only"
				 : cache_modes[container->settings.mode].name);
	}
	if (server->tier)
		announce_tier(server);
	if (loop_idles_in_iowait(&server->loop))
		log_info("before Linux 6.15 an idle server may show as a core in iowait, which is "
			 "harmless; --engine libaio avoids that");
	log_info("ready at %s with %s of cache (%s, %s)", uri ? uri : server->endpoints->unix_path,
		 format_size(cache->size_bytes).text, cache->policy->name,
		 loop_engine_name(&server->loop));
	free(uri);
}

/* All that a start does before it changes anything. A new check or limit belongs here. */
static int prepare(struct server *server, struct tcp_plan *plan, struct error *error)
{
	int err = start_loop(server, error);

	err = err ? err
		  : exports_create(&server->loop, cache_size_buffer_share(), &server->exports,
				   error);
	err = err ? err : start_cache(server, error);
	err = err ? err : admin_create(server, reload_begin, error);
	err = err ? err : latecomers_create(server, error);
	list_for_each (backend, &server->backends, struct backend, link)
		err = err ? err : start_backend(backend, error);
	err = err ? err : survey(server, error);
	err = err ? err : server_examine_tier(server, error);
	server_pass_overruled(server);
	return err ? err : server_foresee(server, plan, error);
}

int server_check(struct server *server, struct error *error)
{
	struct write_log *log = NULL;
	struct tcp_plan plan;
	int err = prepare(server, &plan, error);

	if (!err && server->state_dir.fd >= 0)
		err = dirty_flags_check(&server->state_dir, error);
	err = err ? err : server_replay_log(server, &log, error);
	write_log_destroy(log);
	return err;
}

int server_start(struct server *server, struct error *error)
{
	const struct server_settings *settings = &server->config.settings;
	struct write_log *log = NULL;
	struct tcp_plan plan;
	int err = prepare(server, &plan, error);

	/* A refusal must come before the state directory looks whole again. */
	if (!err && server->log_is_orphan && !settings->accept_log_loss)
		err = server_replay_log(server, NULL, error);
	err = err ? err : losses_start(server, error);
	err = err ? err : server_replay_log(server, &log, error);
	list_for_each (entry, &server->layout.containers, struct layout_container, link)
		err = err ? err
			  : server_start_volume(server, server, entry, &(struct volume *){NULL},
						error);
	err = err ? err : endpoints_open(server, &plan, error);
	err = err ? err : start_tier(server, error);
	if (!err && server->state_dir.path)
		err = refresh_state(server, error);
	if (!err && settings->pidfile)
		err = pidfile_write(&server->endpoints->pidfile, settings->pidfile, error);
	if (err) {
		write_log_destroy(log);
		return err;
	}
	tiering_start_log(server, log);
	exports_set_default(server->exports, server->layout.default_container);
	admin_start(server);
	latecomers_watch(server->latecomers);
	if (!settings->run)
		announce(server);
	return 0;
}
