/* Finding an export, which only handshakes and administration do, and what it advertises. */
#include "daemon/nbd/export.h"

#include "daemon/nbd/protocol.h"

struct nbd_export *export_find(const struct list *exports, const uint8_t *name, size_t length)
{
	list_for_each (export, exports, struct nbd_export, link) {
		const char *own = export->container->name;

		if (strlen(own) == length && memcmp(own, name, length) == 0)
			return export->hidden ? NULL : export;
	}
	return NULL;
}

struct nbd_export *export_of(const struct list *exports, const struct container *container)
{
	list_for_each (export, exports, struct nbd_export, link)
		if (export->container == container)
			return export;
	return NULL;
}

uint16_t export_flags(const struct nbd_export *export, bool structured_replies)
{
	uint16_t flags = NBD_FLAG_HAS_FLAGS | NBD_FLAG_SEND_FLUSH | NBD_FLAG_SEND_FUA |
			 NBD_FLAG_CAN_MULTI_CONN | NBD_FLAG_SEND_CACHE;

	if (export->container->settings.read_only)
		flags |= NBD_FLAG_READ_ONLY;
	else
		flags |= NBD_FLAG_SEND_TRIM | NBD_FLAG_SEND_WRITE_ZEROES | NBD_FLAG_SEND_FAST_ZERO;
	if (structured_replies)
		flags |= NBD_FLAG_SEND_DF; /* Every read is answered in one chunk. */
	return flags;
}
