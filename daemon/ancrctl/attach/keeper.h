/*
 * The process that stays behind an attached device. Data flows between the kernel and the server
 * without it; it only replaces sockets that have died, and passes on a new size.
 *
 * It gives the kernel sockets to a new server only if the old one said that it had written
 * everything out. After a crash it cuts the device off, because a file system that resumed would
 * never learn that writes were lost. If the keeper itself dies nobody reconnects, which is safe.
 */
#pragma once

#include <sys/types.h>

#include "daemon/ancrctl/attach/link.h"
#include "daemon/ancrctl/attach/netlink.h"

struct keeper {
	/* The caller sets these in a zeroed struct. The device's size and flags are the server's.
	 */
	struct link_target target;
	struct kernel_device device;
	unsigned connections;

	struct kernel kernel;
	pid_t pid;	     /* Ours, as sysfs shows it. In a PID namespace that is not getpid(). */
	int channel;	     /* -1 while the server is away. */
	uint64_t size_bytes; /* As the channel last gave it. The device may not have it yet. */
	uint64_t place;	     /* Likewise. */
	bool complained;     /* Since things last went well. */
};

/* Make the device. The kernel notes the calling process as its keeper. */
int keeper_attach(struct keeper *keeper, struct error *error);

/*
 * Returns 0 once the device has gone, or a negative errno once it has been cut off. Either way its
 * link in /dev/ancr is gone too. Uses syslog.
 */
int keeper_run(struct keeper *keeper);

void keeper_release(struct keeper *keeper); /* After keeper_attach(), whatever its outcome. */
