/*
 * The server's side of an attached device. Each device has a keeper (keeper.h), whose connection,
 * the witness, lasts as long as the server does. It hears the container's size and place whenever
 * they change and, last of all, whether everything was written out. A witness that ends without
 * that word has seen a crash.
 *
 * The lines are JSON: {"size_bytes": N, "place": P} and {"clean": true, "place": P}. The place is
 * a checksum of where the container begins, by which the keeper tells it from a namesake on the
 * next server; 0 means that it may be anywhere by then.
 */
#pragma once

#include "daemon/cache/container.h"

#define WITNESSES_MAX 256

/* Zeroed, it is ready for use. */
struct witnesses {
	bool any_so_far;
	unsigned count;
	struct witness {
		const struct container *container;
		int fd;
	} list[WITNESSES_MAX];
};

/* Whether a living keeper watches this container. */
bool witnesses_include(struct witnesses *witnesses, const struct container *container);

/* There must be room. The socket is the table's from now on, and hears the size at once. */
void witnesses_add(struct witnesses *witnesses, const struct container *container, int fd);

/* Call when a container's size or place has changed. */
void witnesses_announce(struct witnesses *witnesses, const struct container *container);

/*
 * Promise that every write which was acknowledged is durable, and that no more will be. `moving`
 * says that the next server will go on with a move.
 */
void witnesses_vouch(struct witnesses *witnesses, const struct container *container, bool moving);

/* Hang up. Call before a container is destroyed. */
void witnesses_dismiss(struct witnesses *witnesses, const struct container *container);
