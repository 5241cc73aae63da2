/* Channels cost the loop nothing: they are never read, and those that have ended are found on use.
 */
#include "daemon/export/keeper_channel.h"

#include <inttypes.h>
#include <poll.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>
#include <zlib.h>

#include "blkmap/device.h"
#include "daemon/export/internal.h"

void keeper_channel_close(struct export *export)
{
	if (export->keeper_fd >= 0)
		close(export->keeper_fd);
	export->keeper_fd = -1;
}

PRINTF_LIKE(2, 3)
static bool tell(const struct export *export, const char *format, ...)
{
	char line[128];
	va_list arguments;
	int length;

	va_start(arguments, format);
	length = vsnprintf(line, sizeof(line), format, arguments);
	va_end(arguments);
	return send(export->keeper_fd, line, length, MSG_DONTWAIT | MSG_NOSIGNAL) == length;
}

bool keeper_is_connected(struct export *export)
{
	if (export->keeper_fd >= 0 && poll(&(struct pollfd){.fd = export->keeper_fd}, 1, 0) > 0)
		keeper_channel_close(export);
	return export->keeper_fd >= 0;
}

unsigned keepers_connected(struct exports *exports)
{
	unsigned count = 0;

	list_for_each (export, &exports->all, struct export, link)
		count += keeper_is_connected(export);
	return count;
}

void keeper_channel_add(struct export *export, int fd)
{
	export->keeper_fd = fd;
	keeper_announce(export);
}

/* A keeper outlives an upgrade of the server, so this sum must never change. */
static unsigned long place_of(const struct container *container)
{
	const struct extent *first = container->map.extents;
	const char *identity = container->map.count ? first->device->identity_v1 : "";
	unsigned long sum = crc32_z(0, (const Bytef *)identity, strlen(identity));

	if (container->map.count)
		sum = crc32_z(sum, (const Bytef *)&first->device_offset_bytes, sizeof(uint64_t));
	return sum + 1;
}

/* A keeper that has gone, or has left hundreds of lines unread, is dropped. */
void keeper_announce(struct export *export)
{
	const struct container *container = export->container;

	if (export->keeper_fd >= 0 &&
	    !tell(export, "{\"size_bytes\": %" PRIu64 ", \"place\": %lu}\n",
		  container->map.size_bytes, place_of(container)))
		keeper_channel_close(export);
}

void keeper_report_clean(const struct export *export, bool moving)
{
	if (export && export->keeper_fd >= 0)
		tell(export, "{\"clean\": true, \"place\": %lu}\n",
		     moving ? 0 : place_of(export->container));
}
