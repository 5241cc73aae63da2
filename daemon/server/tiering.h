/* Joins the tier to the server's backends, at a start and for `add-tier` alike. */
#pragma once

#include "daemon/server/server.h"
#include "daemon/tier/tier.h"

/* device_start(), and the tier's layer on top, even after a failure. */
int tiering_start_backend(struct backend *backend, struct error *error);

/* Gives -EINVAL if no tier can be that small. */
int tiering_check_size(const struct server *server, uint64_t size_bytes, struct error *error);

/* Make a tier on these spans. It is for tiering_start() or tier_destroy(). */
int tiering_create(struct server *server, const struct spans *spans, uint64_t token,
		   struct tier **tier, struct error *error);

/* Make it the server's, for all backends. */
void tiering_start(struct server *server, struct tier *tier);

/* The most RAM that the index of the layout's tier takes. */
uint64_t tiering_index_bytes(const struct server *server);
