/* The state behind the opaque types. For the files of this folder only. */
#pragma once

#include "daemon/cache/container.h"
#include "daemon/export/export.h"
#include "daemon/export/fence.h"
#include "daemon/export/session.h"

struct exports {
	struct loop *loop;
	struct list all; /* In order of creation. */
	char default_name[CONTAINER_NAME_MAX + 1];
	uint64_t last_serial;
	bool exposed;
	struct socket_front_end *socket_front_end; /* Or NULL. */
	struct client_stats stats;
	struct credit credit;
};

struct export
{
	struct list link;
	struct exports *exports;
	struct container *container;
	uint64_t serial;
	bool hidden;
	bool held;
	struct list clients;
	int keeper_fd; /* Or -1. */

	uint32_t running_changes;
	struct task *paused; /* NULL unless writes are paused. */

	struct allow_list allow;
	struct fence fence;
};

struct session {
	struct export *export;
	struct export_client *client;
	struct credit_account account;
	struct fence_session fence;
};

/* keeper_channel.c */
void keeper_announce(struct export *export);
void keeper_channel_close(struct export *export);
