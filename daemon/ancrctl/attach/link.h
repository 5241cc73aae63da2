/*
 * A keeper's connections to the server. All come through the control socket, so they reach the
 * same server, whatever its NBD socket is called and whether or not that needs TLS. These calls
 * block, for a bounded time.
 */
#pragma once

#include "util/error.h"

struct link_target {
	const char *control_path;
	const char *container;
};

/* Returns a keeper's channel (export/keeper_channel.h), or a negative errno. */
int link_open_channel(const struct link_target *target, struct error *error);

struct news {
	enum {
		NEWS_CRASH,
		NEWS_SIZE,
		NEWS_CLEAN_STOP
	} kind;
	uint64_t size_bytes;
	uint64_t place;
};

/* Read a channel's next line. */
struct news link_news(int channel);

/* Returns an NBD socket that is ready for the kernel's requests, or a negative errno. */
int link_export(const struct link_target *target, uint16_t *export_flags, struct error *error);
