/* TLS towards a remote NBD server: which keys are used, and whether they verify it. */
#pragma once

#include <libnbd.h>

#include "blkmap/device.h"
#include "blkmap/drivers/nbd/uri.h"

/* One handshake's. Starts zeroed. */
struct remote_tls {
	enum tls_use use;
	char folder[PATH_MAX]; /* Of the authority, or empty. */
	bool temporary;	       /* The folder is ours, and holds the system's authorities. */
	const char *host;      /* The name that the certificate must bear, if it is checked. */
};

/* Before connecting. Refuses what could not be verified as asked. */
int remote_tls_prepare(struct remote_tls *tls, struct nbd_handle *nbd, const struct nbd_uri *uri,
		       const struct device_config *config, struct error *error);

/* After the handshake: make sure that libnbd had all that it needs to verify. */
int remote_tls_confirm(const struct remote_tls *tls, struct nbd_handle *nbd, struct error *error);

/* Add the remedy, if a failed handshake was about the server's certificate. */
void remote_tls_advise(const struct remote_tls *tls, const struct nbd_uri *uri,
		       struct error *error);

void remote_tls_release(struct remote_tls *tls);
