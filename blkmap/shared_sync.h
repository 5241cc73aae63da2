/*
 * A sync that the device owns, so that a caller can start it on many devices at once with no memory
 * for each. Whoever asks while it runs shares the next one. A ticket, from loop_next_serial(),
 * marks the moment of asking: what had completed by then is what must become durable.
 */
#pragma once

#include "blkmap/device.h"

/* Tickets come in rising order. */
void device_ask_sync(struct device *device, uint64_t ticket, struct io_origin origin);

/* `done` runs, from the loop, once the sync that was asked for with this ticket has ended. */
void device_await_sync(struct device *device, uint64_t ticket, struct device_io *io);
