/* The table of exports. Only handshakes and administration look things up in it. */
#include "daemon/export/internal.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "util/log.h"

int exports_create(struct loop *loop, double buffer_share, struct exports **created,
		   struct error *error)
{
	struct exports *exports = calloc(1, sizeof(*exports));

	if (exports) {
		exports->loop = loop;
		list_init(&exports->all);
	}
	if (!exports || credit_init(&exports->credit, loop, buffer_share)) {
		exports_destroy(exports);
		return error_set(error, -ENOMEM, "out of memory for the clients' buffers");
	}
	*created = exports;
	return 0;
}

void exports_destroy(struct exports *exports)
{
	if (!exports)
		return;
	assert(list_empty(&exports->all));
	credit_destroy(&exports->credit);
	free(exports);
}

static void warn_if_unprotected(const struct export *export)
{
	if (export->exports->exposed && !export->allow.count)
		log_warning(
			"container \"%s\" is open to the network, with neither TLS nor an allow "
			"list; set tls-certificates, tls-psk or allow",
			export->container->name);
}

void exports_note_exposed(struct exports *exports)
{
	if (exports->exposed)
		return;
	exports->exposed = true;
	list_for_each (export, &exports->all, struct export, link)
		warn_if_unprotected(export);
}

int export_add(struct exports *exports, struct container *container, const struct allow_list *allow,
	       struct export **added, struct error *error)
{
	struct export *export = calloc(1, sizeof(*export));

	if (!export)
		return error_set(error, -ENOMEM, "out of memory for export \"%s\"",
				 container->name);
	export->exports = exports;
	export->container = container;
	export->serial = ++exports->last_serial;
	export->keeper_fd = -1;
	if (allow)
		export->allow = *allow;
	list_init(&export->clients);
	list_append(&exports->all, &export->link);
	warn_if_unprotected(export);
	*added = export;
	return 0;
}

void export_remove(struct export *export)
{
	if (!export)
		return;
	assert(list_empty(&export->clients));
	keeper_channel_close(export);
	timer_cancel(&export->fence.poll);
	list_remove(&export->link);
	free(export);
}

void exports_set_default(struct exports *exports, const char *name)
{
	snprintf(exports->default_name, sizeof(exports->default_name), "%s", name);
}

void export_set_hidden(struct export *export, bool hidden)
{
	export->hidden = hidden;
}

void export_set_held(struct export *export, bool held)
{
	export->held = held;
}

void export_pause_writes(struct export *export, struct task *paused)
{
	assert(!export->paused);
	export->paused = paused;
	if (!export->running_changes)
		loop_defer(export->exports->loop, paused);
}

void export_resume_writes(struct export *export)
{
	task_cancel(export->paused);
	export->paused = NULL;
	list_for_each (client, &export->clients, struct export_client, link)
		loop_defer(export->exports->loop, client->retry);
}

void export_note_remap(struct export *export)
{
	keeper_announce(export);
	list_for_each (client, &export->clients, struct export_client, link)
		if (client->ops->resized)
			client->ops->resized(client, export->container->map.size_bytes);
}

const struct list *export_clients(const struct export *export)
{
	return &export->clients;
}

struct client_stats *exports_counters(struct exports *exports)
{
	return &exports->stats;
}

struct client_stats exports_stats(const struct exports *exports)
{
	const struct socket_front_end *front_end = exports->socket_front_end;
	struct client_stats stats = exports->stats;

	stats.buffered_bytes = credit_used_bytes(&exports->credit);
	stats.has_certificate =
		front_end && front_end->certificate_left(front_end, &stats.certificate_left_ns);
	return stats;
}

void exports_reset_stats(struct exports *exports)
{
	exports->stats = (struct client_stats){.connections = exports->stats.connections};
}

void exports_set_socket_front_end(struct exports *exports, struct socket_front_end *front_end)
{
	exports->socket_front_end = front_end;
}

void exports_adopt(struct exports *exports, int fd)
{
	exports->socket_front_end->adopt(exports->socket_front_end, fd);
}

bool exports_include(const struct exports *exports, const char *identity)
{
	const struct socket_front_end *front_end = exports->socket_front_end;

	return front_end && front_end->serves(front_end, identity);
}

struct export *exports_next(const struct exports *exports, const struct export *previous)
{
	const struct list *link = previous ? &previous->link : &exports->all;

	while ((link = link->next) != &exports->all)
		if (!container_of(link, struct export, link)->hidden)
			return container_of(link, struct export, link);
	return NULL;
}

struct export *exports_find(const struct exports *exports, const char *name, size_t length)
{
	if (!length) {
		name = exports->default_name;
		length = strlen(name);
	}
	list_for_each (export, &exports->all, struct export, link) {
		const char *own = export->container->name;

		if (strlen(own) == length && memcmp(own, name, length) == 0)
			return export->hidden ? NULL : export;
	}
	return NULL;
}

struct export_info export_describe(const struct export *export)
{
	const struct container *container = export->container;

	return (struct export_info){.name = container->name,
				    .serial = export->serial,
				    .size_bytes = container->map.size_bytes,
				    .block_bytes = container->cache->config.block_bytes,
				    .read_only = container->settings.read_only,
				    .held = export->held};
}

bool export_admits(const struct export *export, const union socket_address *peer)
{
	return allow_list_admits(&export->allow, peer);
}
