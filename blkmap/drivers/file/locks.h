/* Advisory locks on a file or a device node, that keep QEMU and other servers out. */
#pragma once

#include <fcntl.h>

#include "blkmap/footprint.h"

enum lock_owner {
	LOCK_OWNER_NONE,
	LOCK_OWNER_ANCRD,
	LOCK_OWNER_QEMU,
	LOCK_OWNER_UNKNOWN,
};

struct lock_conflict {
	enum lock_owner owner;
	bool is_flock;
	off_t byte; /* Otherwise, one that the other's lock covers. */
};

/*
 * Lock these bytes until `fd` is closed, which the caller must do at once after a conflict. `fd`
 * need not be writable. `whole` is for the source itself, and false for the layers below it.
 */
struct lock_conflict locks_take(int fd, const struct footprint *bytes, bool writing, bool whole);

/* Whether somebody's locks rule out such use of these bytes. Takes none. */
struct lock_conflict locks_test(int fd, const struct footprint *bytes, bool writing);

/* Another process that has the lock, or else our own, or 0 if none can be seen. Slow. */
pid_t locks_find_owner(const struct footprint *bytes, const struct lock_conflict *conflict);
