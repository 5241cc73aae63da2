/* The state that a server's connections share. For the files of this folder only. */
#pragma once

#include "daemon/export/credit.h"
#include "daemon/nbd/server.h"

struct nbd_server {
	struct loop *loop;
	struct credentials *credentials; /* NULL without TLS. */
	struct list listeners;
	bool exposed; /* One of them is beyond loopback. */
	struct list exports;
	char default_export[CONTAINER_NAME_MAX + 1];
	uint64_t last_serial;
	struct nbd_stats stats;

	struct list handshakes; /* Connections that have no export yet, oldest first. */
	struct list sessions;	/* All the others. */
	uint32_t max_connections;

	struct credit credit;
	struct buffer_pool wide_buffers;
	struct arena commands; /* One for each loan there can be. */
	uint32_t commands_touched;
	struct list spare_commands;

	struct list watched; /* Connections that the server is waiting for. */
	struct timer watchdog;
	uint64_t complaints_since_ns;
	uint32_t complaints;

	struct task *stopped; /* Set by nbd_server_stop(). */
};

/* A listener or a connection has been freed. */
void service_check_stopped(struct nbd_server *server);

/* Log a warning about a client, unless there have been many of late. */
void service_complain(struct nbd_server *server, const struct nbd_client *client, const char *what);
