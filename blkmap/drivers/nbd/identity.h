/* The name under which a remote export is known, and the claim on that name. */
#pragma once

#include "blkmap/device.h"
#include "blkmap/drivers/nbd/uri.h"
#include "util/socket.h"

/*
 * Name an export, in the same way however `uri` spells its server and with or without TLS. `peer`
 * is zeroed if the server's address is not known.
 */
void nbd_identify(const struct nbd_uri *uri, const union socket_address *peer, const char *export,
		  char identity[SOURCE_IDENTITY_BYTES]);

/*
 * The protocol has no locks, so this keeps out only the other servers of this machine. Returns a
 * descriptor that holds the claim until it is closed, or a negative errno: -EBUSY if it is held.
 */
int nbd_claim(const char *identity, struct error *error);

/* The same for a reader, which keeps nobody out. -EBUSY only says that there is one already. */
int nbd_mark_reader(const char *identity);
