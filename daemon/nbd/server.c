/* Listeners, the table of exports, and the start and end of it all. */
#include "daemon/nbd/server.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <time.h>
#include <unistd.h>

#include "daemon/nbd/command.h"
#include "daemon/nbd/credentials.h"
#include "daemon/nbd/watchdog.h"
#include "util/acceptor.h"
#include "util/log.h"
#include "util/overwrite.h"

#define WIDE_BUFFERS 16
#define OTHER_DESCRIPTORS 2048 /* For backends and the control socket. */
#define COMPLAINTS_PER_PERIOD 10
#define COMPLAINT_PERIOD_NS (60 * NS_PER_S)

struct listener {
	struct list link;
	struct nbd_server *server;
	struct acceptor acceptor;
	struct task closed;
	struct file_id unix_id;
	char unix_path[]; /* Empty for TCP. */
};

void service_complain(struct nbd_server *server, const struct nbd_client *client, const char *what)
{
	uint64_t now_ns = loop_now_ns(server->loop);

	if (now_ns - server->complaints_since_ns >= COMPLAINT_PERIOD_NS) {
		server->complaints_since_ns = now_ns;
		server->complaints = 0;
	}
	if (server->complaints == COMPLAINTS_PER_PERIOD)
		return;
	if (client->pid)
		log_warning("NBD client with pid %d %s", (int)client->pid, what);
	else
		log_warning("NBD client %s %s", client->address.text, what);
	if (++server->complaints == COMPLAINTS_PER_PERIOD)
		log_warning("further warnings about NBD clients are left out for up to a minute");
}

int nbd_tls_check(const struct nbd_tls_settings *tls, struct error *error)
{
	struct credentials *credentials;
	int err = credentials_load(tls, &credentials, error);

	credentials_warn_if_invalid(credentials, tls->certificates_dir, time(NULL));
	credentials_free(credentials);
	return err;
}

/* Under a low hard limit, clients get three quarters of it. */
static uint32_t claim_descriptors(void)
{
	const rlim_t wanted = NBD_MAX_CONNECTIONS + OTHER_DESCRIPTORS;
	struct rlimit limit;

	if (getrlimit(RLIMIT_NOFILE, &limit))
		return NBD_MAX_CONNECTIONS;
	if (limit.rlim_cur < wanted) {
		limit.rlim_cur = min_u64(wanted, limit.rlim_max);
		setrlimit(RLIMIT_NOFILE, &limit);
	}
	return (uint32_t)min_u64(NBD_MAX_CONNECTIONS, limit.rlim_cur / 4 * 3);
}

int nbd_server_create(struct loop *loop, const struct nbd_tls_settings *tls, double buffer_share,
		      struct nbd_server **created, struct error *error)
{
	struct nbd_server *server = calloc(1, sizeof(*server));

	if (!server)
		return error_set(error, -ENOMEM, "out of memory for the NBD server");
	server->loop = loop;
	server->max_connections = claim_descriptors();
	list_init(&server->listeners);
	list_init(&server->exports);
	list_init(&server->handshakes);
	list_init(&server->sessions);
	list_init(&server->spare_commands);
	watchdog_init(server);

	int err = credentials_load(tls, &server->credentials, error);

	/* One more command than loans, since a request is checked before it has credit. */
	if (!err && (credit_init(&server->credit, loop, buffer_share) ||
		     arena_reserve(&server->commands,
				   (credit_max_loans() + 1) * sizeof(struct nbd_command)) ||
		     buffer_pool_init(&server->wide_buffers, WIDE_BUFFERS * CHANNEL_WIDE_BYTES)))
		err = error_set(error, -ENOMEM, "out of memory for the NBD server's buffers");
	if (err)
		nbd_server_destroy(server);
	else
		*created = server;
	return err;
}

static bool drop_oldest_handshake(struct nbd_server *server)
{
	if (list_empty(&server->handshakes))
		return false;
	connection_drop(list_first(&server->handshakes, struct connection, link),
			"its handshake was the oldest, and a new client needed the place");
	return true;
}

static void admit(struct nbd_server *server, int fd, bool needs_tls)
{
	if (server->stopped) {
		close(fd);
	} else if (server->stats.connections < server->max_connections ||
		   drop_oldest_handshake(server)) {
		connection_create(server, fd, needs_tls);
	} else {
		server->stats.refused++;
		service_complain(server, &(struct nbd_client){.address = {"connection"}},
				 "was refused: there are too many");
		close(fd);
	}
}

void nbd_server_adopt(struct nbd_server *server, int fd)
{
	admit(server, fd, false);
}

static void client_accepted(struct acceptor *acceptor, int fd)
{
	struct nbd_server *server = container_of(acceptor, struct listener, acceptor)->server;

	admit(server, fd, server->credentials != NULL);
}

static void descriptors_ran_out(struct acceptor *acceptor)
{
	drop_oldest_handshake(container_of(acceptor, struct listener, acceptor)->server);
}

static void listener_closed(struct task *task)
{
	struct listener *listener = container_of(task, struct listener, closed);
	struct nbd_server *server = listener->server;

	list_remove(&listener->link);
	free(listener);
	service_check_stopped(server);
}

static int add_listener(struct nbd_server *server, int fd, const char *unix_path,
			struct error *error)
{
	struct listener *listener = calloc(1, sizeof(*listener) + strlen(unix_path) + 1);

	if (!listener) {
		if (*unix_path)
			unlink(unix_path);
		close(fd);
		return error_set(error, -ENOMEM, "out of memory for a listening socket");
	}
	memcpy(listener->unix_path, unix_path, strlen(unix_path) + 1);
	listener->unix_id = file_id_at(unix_path);
	listener->server = server;
	listener->closed.run = listener_closed;
	listener->acceptor.accepted = client_accepted;
	listener->acceptor.starved = descriptors_ran_out;
	list_append(&server->listeners, &listener->link);
	acceptor_start(&listener->acceptor, server->loop, fd);
	return 0;
}

int nbd_server_listen_unix(struct nbd_server *server, const char *path, const char *group,
			   struct error *error)
{
	int fd = socket_listen_unix(path, group, error);

	return fd < 0 ? fd : add_listener(server, fd, path, error);
}

static void warn_if_unprotected(const struct nbd_server *server, const struct nbd_export *export)
{
	if (server->exposed && !server->credentials && !export->allow.count)
		log_warning(
			"container \"%s\" is open to the network, with neither TLS nor an allow "
			"list; set tls-certificates, tls-psk or allow",
			export->container->name);
}

int nbd_server_listen_tcp(struct nbd_server *server, const struct tcp_endpoint *endpoint,
			  union socket_address *bound, struct error *error)
{
	int fd = socket_listen_tcp(endpoint, error);

	if (fd < 0)
		return fd;

	union socket_address address = socket_local_address(fd);

	if (bound)
		*bound = address;
	if (!server->exposed && !socket_address_is_loopback(&address)) {
		server->exposed = true;
		list_for_each (export, &server->exports, struct nbd_export, link)
			warn_if_unprotected(server, export);
	}
	return add_listener(server, fd, "", error);
}

int nbd_server_add_export(struct nbd_server *server, struct container *container,
			  const struct allow_list *allow, struct error *error)
{
	struct nbd_export *export = calloc(1, sizeof(*export));

	if (!export)
		return error_set(error, -ENOMEM, "out of memory for export \"%s\"",
				 container->name);
	export->container = container;
	export->serial = ++server->last_serial;
	if (allow)
		export->allow = *allow;
	list_init(&export->clients);
	list_append(&server->exports, &export->link);
	warn_if_unprotected(server, export);
	return 0;
}

void nbd_server_remove_export(struct nbd_server *server, const struct container *container)
{
	struct nbd_export *export = export_of(&server->exports, container);

	if (!export)
		return;
	assert(list_empty(&export->clients));
	list_remove(&export->link);
	free(export);
}

void nbd_server_hide_export(struct nbd_server *server, const struct container *container,
			    bool hidden)
{
	struct nbd_export *export = export_of(&server->exports, container);

	if (export)
		export->hidden = hidden;
}

void nbd_server_hold_export(struct nbd_server *server, const struct container *container, bool held)
{
	struct nbd_export *export = export_of(&server->exports, container);

	if (export)
		export->held = held;
}

void nbd_server_set_default_export(struct nbd_server *server, const char *name)
{
	snprintf(server->default_export, sizeof(server->default_export), "%s", name);
}

const struct list *nbd_server_clients(const struct nbd_server *server,
				      const struct container *container)
{
	static struct list none = {&none, &none};
	const struct nbd_export *export = export_of(&server->exports, container);

	return export ? &export->clients : &none;
}

struct nbd_stats nbd_server_stats(const struct nbd_server *server)
{
	struct nbd_stats stats = server->stats;

	stats.buffered_bytes = credit_used_bytes(&server->credit);
	stats.has_certificate =
		credentials_time_left(server->credentials, time(NULL), &stats.certificate_left_ns);
	return stats;
}

void nbd_server_reset_stats(struct nbd_server *server)
{
	server->stats = (struct nbd_stats){.connections = server->stats.connections};
}

void service_check_stopped(struct nbd_server *server)
{
	if (server->stopped && !server->stats.connections && list_empty(&server->listeners))
		loop_defer(server->loop, server->stopped);
}

void nbd_server_stop(struct nbd_server *server, struct task *stopped)
{
	server->stopped = stopped;
	list_for_each (listener, &server->listeners, struct listener, link) {
		unlink_own(listener->unix_path, listener->unix_id);
		acceptor_stop(&listener->acceptor, &listener->closed);
	}
	list_for_each (connection, &server->handshakes, struct connection, link)
		connection_close(connection);
	list_for_each (connection, &server->sessions, struct connection, link)
		connection_drain(connection);
	service_check_stopped(server);
}

void nbd_server_destroy(struct nbd_server *server)
{
	assert(!server->stats.connections && list_empty(&server->listeners));
	list_for_each (export, &server->exports, struct nbd_export, link)
		free(export);
	timer_cancel(&server->watchdog);
	buffer_pool_destroy(&server->wide_buffers);
	arena_release(&server->commands);
	credit_destroy(&server->credit);
	credentials_free(server->credentials);
	free(server);
}
