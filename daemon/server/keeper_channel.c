/* Witnesses cost the loop nothing: they are never read, and those that left are found on use. */
#include "daemon/server/keeper_channel.h"

#include <inttypes.h>
#include <poll.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>
#include <zlib.h>

#include "daemon/server/machine.h"
#include "util/log.h"

static void forget(struct witnesses *witnesses, struct witness *witness)
{
	close(witness->fd);
	*witness = witnesses->list[--witnesses->count];
}

static struct witness *find(struct witnesses *witnesses, const struct container *container)
{
	for (unsigned i = 0; i < witnesses->count; i++)
		if (witnesses->list[i].container == container)
			return &witnesses->list[i];
	return NULL;
}

PRINTF_LIKE(2, 3)
static bool tell(const struct witness *witness, const char *format, ...)
{
	char line[128];
	va_list arguments;
	int length;

	va_start(arguments, format);
	length = vsnprintf(line, sizeof(line), format, arguments);
	va_end(arguments);
	return send(witness->fd, line, length, MSG_DONTWAIT | MSG_NOSIGNAL) == length;
}

bool witnesses_include(struct witnesses *witnesses, const struct container *container)
{
	for (unsigned i = witnesses->count; i--;)
		if (poll(&(struct pollfd){.fd = witnesses->list[i].fd}, 1, 0) > 0)
			forget(witnesses, &witnesses->list[i]);
	return find(witnesses, container);
}

void witnesses_add(struct witnesses *witnesses, const struct container *container, int fd)
{
	assert(witnesses->count < WITNESSES_MAX);
	if (!witnesses->any_so_far && !machine_is_io_flusher())
		log_warning("container \"%s\" is being attached, but the kernel refused "
			    "PR_SET_IO_FLUSHER, so writes to a device can hang when memory is "
			    "short; give ancrd CAP_SYS_RESOURCE",
			    container->name);
	witnesses->any_so_far = true;
	witnesses->list[witnesses->count++] = (struct witness){container, fd};
	witnesses_announce(witnesses, container);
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
void witnesses_announce(struct witnesses *witnesses, const struct container *container)
{
	struct witness *witness = find(witnesses, container);

	if (witness && !tell(witness, "{\"size_bytes\": %" PRIu64 ", \"place\": %lu}\n",
			     container->map.size_bytes, place_of(container)))
		forget(witnesses, witness);
}

void witnesses_vouch(struct witnesses *witnesses, const struct container *container, bool moving)
{
	const struct witness *witness = find(witnesses, container);

	if (witness)
		tell(witness, "{\"clean\": true, \"place\": %lu}\n",
		     moving ? 0 : place_of(container));
}

void witnesses_dismiss(struct witnesses *witnesses, const struct container *container)
{
	struct witness *witness = find(witnesses, container);

	if (witness)
		forget(witnesses, witness);
}
