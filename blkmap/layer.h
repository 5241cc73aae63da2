/*
 * A device is a stack of layers. The lowest queues commands for the driver. One above it may hold
 * operations back, answer them itself or pass them down, as a cache on an SSD would.
 */
#pragma once

#include "blkmap/device_io.h"

struct layer;

/*
 * Each has the contract of the function of the same name in device_io.h. A layer may pass an
 * operation down as it is. To see the result it submits a device_io of its own, and then copies
 * `done_bytes` back. Where io_sync_needs_backend(), it first writes out what it holds, and passes
 * the sync on.
 */
struct layer_ops {
	void (*submit)(struct layer *layer, struct device_io *io);
	void (*ask_sync)(struct layer *layer, uint64_t ticket, struct io_origin origin);
	void (*await_sync)(struct layer *layer, uint64_t ticket, struct device_io *io);
	struct device_status (*status)(const struct layer *layer);
	void (*reprioritize)(struct layer *layer, struct io_origin origin);
};

struct layer {
	const struct layer_ops *ops;
	/* Not a function, since every cache hit reads it. NULL: the same as the layer below. */
	const struct read_cost *read_cost;

	/* Set by device_push_layer(). */
	struct device *device;
	struct layer *below; /* NULL for the lowest. */
};

/*
 * Put a layer on top, before any map or watcher has the device. It stays until the device is
 * closed, and must hold no operation once the device has stopped. If it keeps data it should call
 * device_watch() now, and so hear of a change before the cache does.
 */
void device_push_layer(struct device *device, struct layer *layer);
