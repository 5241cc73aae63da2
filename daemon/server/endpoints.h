/* Where the server can be found: its sockets and its pidfile. */
#pragma once

#include <limits.h>

#include "daemon/config/config.h"
#include "daemon/nbd/server.h"
#include "daemon/server/pidfile.h"
#include "util/overwrite.h"

struct server;

struct endpoints {
	char unix_path[PATH_MAX];
	char control_path[PATH_MAX];
	char private_dir[PATH_MAX]; /* Made for --run; or empty. */
	uint16_t tcp_port;	    /* Of NBD; or 0. */
	int control_fd;
	int metrics_fd;
	struct file_id control_id;
	struct pidfile pidfile;
};

void endpoints_init(struct endpoints *endpoints);

struct nbd_tls_settings endpoints_tls(const struct server_settings *settings);

/* Listen for NBD clients, ancrctl and Prometheus. */
int endpoints_open(struct server *server, struct error *error);

/* Whether the device is an export of this very server, reached by its socket or by loopback. */
bool endpoints_serve(const struct endpoints *endpoints, const struct device *device);

/* Once nothing accepts on them any more. The NBD server closes its own. */
void endpoints_close(struct endpoints *endpoints);

/* Last of all. */
void endpoints_remove(struct endpoints *endpoints);

/* The NBD URI of the default export, for the caller to free; NULL if out of memory. */
char *endpoints_uri(const struct server *server);
