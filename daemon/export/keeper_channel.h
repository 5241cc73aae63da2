/*
 * The server's side of an attached device. Each device has a keeper (ancrctl/attach/keeper.h),
 * whose channel lasts as long as the server does. It carries the container's size and place
 * whenever they change and, last of all, whether everything was written out. A channel that ends
 * without that line means a crash.
 *
 * The lines are JSON: {"size_bytes": N, "place": P} and {"clean": true, "place": P}. The place is
 * a checksum of where the container begins, by which the keeper tells it from a namesake on the
 * next server; 0 means that it may be anywhere by then.
 */
#pragma once

#include "daemon/export/export.h"

#define KEEPER_CHANNELS_MAX 256

/* Both count only keepers that are still there. */
bool keeper_is_connected(struct export *export);
unsigned keepers_connected(struct exports *exports);

/* The export has no keeper. The socket is the export's from now on, and is sent the size at once.
 */
void keeper_channel_add(struct export *export, int fd);

/*
 * Promise that every write which was acknowledged is durable, and that no more will be. `moving`
 * says that the next server will go on with a move. Takes NULL too.
 */
void keeper_report_clean(const struct export *export, bool moving);
