/*
 * The server's two windows: the control socket, which ancrctl talks to, and the Prometheus
 * endpoint. Both run on the server's loop, and neither costs anything while nobody asks.
 *
 * The lifecycle of each: create, stop, destroy. The listening socket stays the caller's, who makes
 * it (non-blocking) beforehand, and closes and unlinks it afterwards.
 */
#pragma once

#include "util/loop.h"

struct control;
struct metrics;
struct server;

/* Answer commands on a listening Unix socket, or on none (-1). Whoever connects may do anything. */
int control_create(struct server *server, int listen_fd, struct control **control,
		   struct error *error);

/* Serve a connected stream socket, which is the control's from now on. */
void control_adopt(struct control *control, int fd);

/*
 * Take no more commands, end traces, and hang up. `stopped` is queued once the commands that are
 * running have been answered, so stop the admin module alongside this, not after it.
 */
void control_stop(struct control *control, struct task *stopped);
void control_destroy(struct control *control); /* Once stopped. Harmless on NULL. */

/* Serve /metrics on a listening TCP socket. */
int metrics_create(struct server *server, int listen_fd, struct metrics **metrics,
		   struct error *error);
void metrics_stop(struct metrics *metrics, struct task *stopped);
void metrics_destroy(struct metrics *metrics); /* Once stopped. Harmless on NULL. */
