/* Linked ahead of the libraries, these take the place of their functions. */
#include "tests/rig/schedule/machine.h"

#include <string.h>
#include <sys/random.h>
#include <systemd/sd-id128.h>

#include "daemon/server/machine.h"
#include "tests/rig/shared.h"

static uint64_t *boots;

void machine_create(void)
{
	boots = shared_alloc(sizeof(*boots));
}

void machine_destroy(void)
{
	shared_free(boots, sizeof(*boots));
}

void machine_reboot(void)
{
	++*boots;
}

int sd_id128_get_boot(sd_id128_t *ret)
{
	*ret = (sd_id128_t){.qwords = {1, *boots}};
	return 0;
}

int getentropy(void *buffer, size_t length)
{
	memset(buffer, 'e', length);
	return 0;
}

uint64_t machine_memory_bytes(void)
{
	return 4 * MIB;
}

bool machine_overcommits(void)
{
	return true;
}

bool machine_is_io_flusher(void)
{
	return false;
}
