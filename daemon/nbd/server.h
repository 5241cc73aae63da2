/*
 * The NBD server: listeners, exports and their clients, on one loop. An export is a container,
 * under the container's name. Its size and whether it is read-only are read at each handshake.
 */
#pragma once

#include "daemon/cache/container.h"
#include "daemon/export/allow.h"

/* nbd_server_create() raises the soft RLIMIT_NOFILE to make room for these. */
#define NBD_MAX_CONNECTIONS 2048

/* With certificates or keys, or both, every client must use TLS. */
struct nbd_tls_settings {
	const char *certificates_dir; /* Or NULL. */
	const char *psk_file;	      /* Or NULL. */
	bool verify_peer;
};

struct nbd_stats {
	uint64_t connections;	   /* Open now, handshakes included. */
	uint64_t buffered_bytes;   /* Held by requests now. */
	uint64_t accepted;	   /* Since the start, from here on. */
	uint64_t refused;	   /* At the connection limit, or by an allow list. */
	uint64_t dropped;	   /* For breaking the protocol, or for stalling. */
	uint64_t invalid_requests; /* Answered with an error without reaching the cache. */
	bool has_certificate;
	uint64_t certificate_left_ns; /* 0 once it has expired. */
};

struct nbd_client {
	struct list link;
	struct address_text address; /* "10.0.0.7:51234", or "unix". */
	pid_t pid;		     /* Of a client on the Unix socket; otherwise 0. */
	bool tls;
	uint64_t connected_at_ns; /* On the loop's clock. */
	uint64_t requests;
};

struct nbd_server;

/* Load and check the TLS files as nbd_server_create() would, warn of dates, and keep nothing. */
int nbd_tls_check(const struct nbd_tls_settings *tls, struct error *error);

/* Keeps none of the settings' strings. `buffer_share` is as for credit_init(). */
int nbd_server_create(struct loop *loop, const struct nbd_tls_settings *tls, double buffer_share,
		      struct nbd_server **created, struct error *error);

/* See socket_listen_unix(). The path is unlinked at the stop, if it is still this socket's. */
int nbd_server_listen_unix(struct nbd_server *server, const char *path, const char *group,
			   struct error *error);

/*
 * `bound`, unless NULL, learns the address and port. Add the exports first: this warns about
 * those that it opens to the network unprotected.
 */
int nbd_server_listen_tcp(struct nbd_server *server, const struct tcp_endpoint *endpoint,
			  union socket_address *bound, struct error *error);

/*
 * Serve a connected Unix socket, which is the server's from now on. The caller vouches for the
 * client, so it need not use TLS, which the kernel's cannot.
 */
void nbd_server_adopt(struct nbd_server *server, int fd);

/* `allow` is copied; NULL lets everybody in. */
int nbd_server_add_export(struct nbd_server *server, struct container *container,
			  const struct allow_list *allow, struct error *error);

/* The export must have no clients. Harmless on a container that is not exported. */
void nbd_server_remove_export(struct nbd_server *server, const struct container *container);

/*
 * While an export is hidden, handshakes do not find it, so one that has no clients gains none.
 * It keeps its place in the order.
 */
void nbd_server_hide_export(struct nbd_server *server, const struct container *container,
			    bool hidden);

/* While an export is held, handshakes are told that a crash may have lost its writes. */
void nbd_server_hold_export(struct nbd_server *server, const struct container *container,
			    bool held);

/* Say which name the empty one stands for, whether or not there is such an export. */
void nbd_server_set_default_export(struct nbd_server *server, const char *name);

/*
 * The `struct nbd_client`s of a container, oldest first; empty if it is not exported. A client that
 * has gone stays listed until its last request has finished.
 */
const struct list *nbd_server_clients(const struct nbd_server *server,
				      const struct container *container);

struct nbd_stats nbd_server_stats(const struct nbd_server *server);
void nbd_server_reset_stats(struct nbd_server *server);

/*
 * Stop listening and receiving, let running requests finish, give clients a few seconds to take
 * the replies, close, and queue `stopped`. Requests that had not started get no answer, rather than
 * an error, so that a client which reconnects can send them again.
 */
void nbd_server_stop(struct nbd_server *server, struct task *stopped);

/*
 * After `stopped`, which even a server that never had a client needs if it listens. A hung device
 * may hold request buffers, so destroy the devices first. Exports need not be removed, and their
 * containers may be gone.
 */
void nbd_server_destroy(struct nbd_server *server);
