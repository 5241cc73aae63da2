/* Linked ahead of the libraries, these take the place of their functions. */
#include "tests/rig/schedule/machine.h"

#include <sys/random.h>
#include <sys/syscall.h>
#include <systemd/sd-id128.h>
#include <time.h>
#include <unistd.h>

#include "daemon/server/machine.h"
#include "tests/rig/shared.h"
#include "util/rng.h"

static uint64_t *boots;
static const struct loop *run_loop;
static uint64_t epoch_ns;
static struct rng entropy;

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

void machine_begin_run(unsigned number, const struct loop *loop)
{
	run_loop = loop;
	epoch_ns = 86400 * NS_PER_S * number;
	entropy.state = number;
}

uint64_t machine_epoch_ns(void)
{
	return epoch_ns;
}

int clock_gettime(clockid_t clock_id, struct timespec *tp)
{
	if (clock_id != CLOCK_REALTIME || !run_loop)
		return (int)syscall(SYS_clock_gettime, clock_id, tp);

	uint64_t ns = epoch_ns + loop_now_ns(run_loop);

	*tp = (struct timespec){(time_t)(ns / NS_PER_S), (long)(ns % NS_PER_S)};
	return 0;
}

int sd_id128_get_boot(sd_id128_t *ret)
{
	*ret = (sd_id128_t){.qwords = {1, *boots}};
	return 0;
}

int getentropy(void *buffer, size_t length)
{
	for (size_t i = 0; i < length; i++)
		((uint8_t *)buffer)[i] = (uint8_t)rng_next(&entropy);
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
