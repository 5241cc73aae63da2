/* What `ancrctl attach`, `detach` and `resize` do to the kernel's devices. These calls block. */
#pragma once

#include <sys/types.h>

#include "daemon/ancrctl/attach/link.h"

struct attach_options {
	int index; /* The N of /dev/nbdN, or KERNEL_ANY_DEVICE. */
	unsigned connections;
	uint32_t sector_bytes;
	uint64_t timeout_ns, reconnect_timeout_ns;
};

struct attachment {
	int index;
	pid_t keeper;
	uint64_t size_bytes; /* The container's, of which the device shows the whole sectors. */
	bool linked;	     /* As /dev/ancr/NAME. If not, the error says why. */
};

/* Make the device, and leave its keeper running in the background. */
int attach(const struct link_target *target, const struct attach_options *options,
	   struct attachment *attachment, struct error *error);

/* Flush and remove the device. `force` skips the flush, and pays no heed to a mount. */
int detach(const struct link_target *target, bool force, int *index, struct error *error);

/* Wait for a device's keeper to pass on a new size. */
int attach_await_size(int index, uint64_t size_bytes, struct error *error);
