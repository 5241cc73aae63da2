/* Keepers' channels cost the loop nothing: they are never read, and those that left are found on
 * use. */
#include "daemon/server/keeper_channel.h"

#include <inttypes.h>
#include <poll.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>
#include <zlib.h>

#include "blkmap/device.h"
#include "daemon/server/machine.h"
#include "util/log.h"

static void forget(struct keeper_channels *keepers, struct keeper_channel *channel)
{
	close(channel->fd);
	*channel = keepers->list[--keepers->count];
}

static struct keeper_channel *find(struct keeper_channels *keepers,
				   const struct container *container)
{
	for (unsigned i = 0; i < keepers->count; i++)
		if (keepers->list[i].container == container)
			return &keepers->list[i];
	return NULL;
}

PRINTF_LIKE(2, 3)
static bool tell(const struct keeper_channel *channel, const char *format, ...)
{
	char line[128];
	va_list arguments;
	int length;

	va_start(arguments, format);
	length = vsnprintf(line, sizeof(line), format, arguments);
	va_end(arguments);
	return send(channel->fd, line, length, MSG_DONTWAIT | MSG_NOSIGNAL) == length;
}

bool keeper_is_connected(struct keeper_channels *keepers, const struct container *container)
{
	for (unsigned i = keepers->count; i--;)
		if (poll(&(struct pollfd){.fd = keepers->list[i].fd}, 1, 0) > 0)
			forget(keepers, &keepers->list[i]);
	return find(keepers, container);
}

void keeper_channel_add(struct keeper_channels *keepers, const struct container *container, int fd)
{
	assert(keepers->count < KEEPER_CHANNELS_MAX);
	if (!keepers->any_so_far && !machine_is_io_flusher())
		log_warning("container \"%s\" is being attached, but the kernel refused "
			    "PR_SET_IO_FLUSHER, so writes to a device can hang when memory is "
			    "short; give ancrd CAP_SYS_RESOURCE",
			    container->name);
	keepers->any_so_far = true;
	keepers->list[keepers->count++] = (struct keeper_channel){container, fd};
	keeper_announce(keepers, container);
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
void keeper_announce(struct keeper_channels *keepers, const struct container *container)
{
	struct keeper_channel *channel = find(keepers, container);

	if (channel && !tell(channel, "{\"size_bytes\": %" PRIu64 ", \"place\": %lu}\n",
			     container->map.size_bytes, place_of(container)))
		forget(keepers, channel);
}

void keeper_report_clean(struct keeper_channels *keepers, const struct container *container,
			 bool moving)
{
	const struct keeper_channel *channel = find(keepers, container);

	if (channel)
		tell(channel, "{\"clean\": true, \"place\": %lu}\n",
		     moving ? 0 : place_of(container));
}

void keeper_channel_close(struct keeper_channels *keepers, const struct container *container)
{
	struct keeper_channel *channel = find(keepers, container);

	if (channel)
		forget(keepers, channel);
}
