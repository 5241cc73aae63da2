/*
 * A client, together with the front end that serves it through a session. Its requests wait in a
 * queue, as in a socket, and start in order. What is queued when it hangs up is still carried out,
 * unless the fence refuses it.
 */
#pragma once

#include "tests/rig/schedule/schedule.h"

struct client;

/* One that is connected, or else a new one. NULL if it has hung up or is turned away. */
struct client *some_client(struct schedule *schedule, struct lun *lun);

/* Does nothing if every ticket is out. */
void client_send(struct client *client, enum request_type type, uint64_t offset_bytes,
		 uint64_t length_bytes, uint32_t flags);

/* Leave its queue unread for so long. A request that has been read goes on. */
void client_stall(struct client *client, uint64_t ns);

void client_hang_up(struct client *client);

/* The front end hangs up on it, and forgets what is queued. */
void client_drop(struct client *client);

/* Take and check most of the answers that are ready: some clients are slow to. */
void clients_collect_some(struct schedule *schedule);

/* Those of the container, or all if that is NULL, hang up. Returns once their sessions are closed.
 */
void clients_leave(struct schedule *schedule, const struct lun *lun);
