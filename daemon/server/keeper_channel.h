/*
 * The server's side of an attached device. Each device has a keeper (keeper.h), whose connection,
 * the channel, lasts as long as the server does. It hears the container's size and place whenever
 * they change and, last of all, whether everything was written out. A channel that ends without
 * that word has seen a crash.
 *
 * The lines are JSON: {"size_bytes": N, "place": P} and {"clean": true, "place": P}. The place is
 * a checksum of where the container begins, by which the keeper tells it from a namesake on the
 * next server; 0 means that it may be anywhere by then.
 */
#pragma once

#include "daemon/cache/container.h"

#define KEEPER_CHANNELS_MAX 256

/* Zeroed, it is ready for use. */
struct keeper_channels {
	bool any_so_far;
	unsigned count;
	struct keeper_channel {
		const struct container *container;
		int fd;
	} list[KEEPER_CHANNELS_MAX];
};

/* Whether a living keeper watches this container. */
bool keeper_is_connected(struct keeper_channels *keepers, const struct container *container);

/* There must be room. The socket is the table's from now on, and hears the size at once. */
void keeper_channel_add(struct keeper_channels *keepers, const struct container *container, int fd);

/* Call when a container's size or place has changed. */
void keeper_announce(struct keeper_channels *keepers, const struct container *container);

/*
 * Promise that every write which was acknowledged is durable, and that no more will be. `moving`
 * says that the next server will go on with a move.
 */
void keeper_report_clean(struct keeper_channels *keepers, const struct container *container,
			 bool moving);

/* Hang up. Call before a container is destroyed. */
void keeper_channel_close(struct keeper_channels *keepers, const struct container *container);
