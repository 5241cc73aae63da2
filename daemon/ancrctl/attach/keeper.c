/* The keeper's one loop: listen to the server and the kernel, and replace dead sockets. */
#include "daemon/ancrctl/attach/keeper.h"

#include <errno.h>
#include <linux/nbd.h>
#include <poll.h>
#include <stdarg.h>
#include <stdio.h>
#include <syslog.h>
#include <unistd.h>

#include "daemon/ancrctl/attach/symlink.h"
#include "daemon/ancrctl/attach/sysfs.h"
#include "util/text.h"
#include "util/units.h"

#define RETRY_MS 100
#define IDLE_MS 2000 /* How soon we notice that another program has removed the device. */

PRINTF_LIKE(3, 4)
static void note(const struct keeper *keeper, int priority, const char *format, ...)
{
	char text[sizeof(struct error)], escaped[sizeof(text)];
	va_list arguments;

	va_start(arguments, format);
	vsnprintf(text, sizeof(text), format, arguments);
	va_end(arguments);
	syslog(priority, "/dev/nbd%d (%s): %s", keeper->device.index, keeper->target.container,
	       text_escape(escaped, sizeof(escaped), text));
}

static void drop_channel(struct keeper *keeper)
{
	if (keeper->channel >= 0)
		close(keeper->channel);
	keeper->channel = -1;
}

/* The new server has had no write from us, so it may crash here at no loss. */
static int find_server(struct keeper *keeper, struct news *news, struct error *error)
{
	int fd = link_open_channel(&keeper->target, error);

	if (fd < 0)
		return fd;
	keeper->channel = fd;
	*news = link_news(fd);
	if (news->kind == NEWS_SIZE)
		return 0;
	drop_channel(keeper);
	return error_set(error, -ECONNRESET, "the server hung up");
}

struct sockets {
	int fds[KERNEL_MAX_CONNECTIONS];
	unsigned count;
};

static int open_sockets(struct keeper *keeper, struct sockets *sockets, uint16_t *export_flags,
			struct error *error)
{
	while (sockets->count < keeper->connections) {
		int fd = link_export(&keeper->target, export_flags, error);

		if (fd < 0)
			return fd;
		sockets->fds[sockets->count++] = fd;
	}
	/* They may lead to a later server than the channel's, unless that is still there. */
	if (poll(&(struct pollfd){.fd = keeper->channel, .events = POLLRDHUP}, 1, 0) != 0)
		return error_set(error, -ECONNRESET, "the server hung up");
	return 0;
}

static void close_sockets(struct sockets *sockets)
{
	while (sockets->count)
		close(sockets->fds[--sockets->count]);
}

/* Without sysfs we could not tell our device from a later one of the same number. */
static int learn_pid(struct keeper *keeper, struct error *error)
{
	keeper->pid = sysfs_pid(keeper->device.index);
	if (keeper->pid)
		return 0;
	kernel_disconnect(&keeper->kernel, keeper->device.index, error);
	return error_set(error, -ENOENT, "cannot read /sys/block/nbd%d/pid; mount sysfs on /sys",
			 keeper->device.index);
}

int keeper_attach(struct keeper *keeper, struct error *error)
{
	struct kernel_device *device = &keeper->device;
	struct sockets sockets = {0};
	struct news news = {0};
	int err;

	keeper->channel = -1;
	err = find_server(keeper, &news, error);
	device->size_bytes = keeper->size_bytes = news.size_bytes;
	keeper->place = news.place;
	if (!err)
		err = kernel_open(&keeper->kernel, error);
	if (!err && device->size_bytes < device->sector_bytes)
		err = error_set(error, -ERANGE, "the container is smaller than one sector");
	if (!err)
		err = open_sockets(keeper, &sockets, &device->export_flags, error);
	if (!err)
		err = kernel_connect(&keeper->kernel, device, sockets.fds, sockets.count, error);
	close_sockets(&sockets);
	return err ? err : learn_pid(keeper, error);
}

void keeper_release(struct keeper *keeper)
{
	drop_channel(keeper);
	kernel_close(&keeper->kernel);
}

static int cut_off(struct keeper *keeper, const char *cause)
{
	struct error error;

	note(keeper, LOG_ERR, "%s; all I/O now fails: unmount, attach again, and check", cause);
	symlink_remove(keeper->target.container, keeper->device.index);
	if (kernel_disconnect(&keeper->kernel, keeper->device.index, &error))
		note(keeper, LOG_ERR, "%s", error.message);
	return -EIO;
}

static int accept_size(struct keeper *keeper, uint64_t size_bytes)
{
	if (size_bytes < keeper->device.size_bytes)
		return cut_off(keeper, "the container has shrunk");
	keeper->size_bytes = size_bytes;
	return 0;
}

static void grow(struct keeper *keeper)
{
	struct error error;

	keeper->device.size_bytes = keeper->size_bytes;
	if (kernel_resize(&keeper->kernel, &keeper->device, &error))
		note(keeper, LOG_ERR, "%s", error.message);
	else
		note(keeper, LOG_INFO, "grown to %s", format_size(keeper->size_bytes).text);
}

static int read_channel(struct keeper *keeper)
{
	struct news news = link_news(keeper->channel);

	if (news.kind != NEWS_CRASH)
		keeper->place = news.place;
	if (news.kind == NEWS_SIZE)
		return accept_size(keeper, news.size_bytes);
	/* A device that cannot write has nothing to lose. */
	if (news.kind == NEWS_CRASH && !(keeper->device.export_flags & NBD_FLAG_READ_ONLY))
		return cut_off(keeper, "the server ended without writing everything out");

	note(keeper, LOG_NOTICE, "the server has stopped; I/O waits for its return");
	drop_channel(keeper);
	return 0;
}

/* Only the kernel knows how many sockets are dead, so it is offered a whole set. */
static int offer_sockets(struct keeper *keeper, struct error *error)
{
	struct sockets sockets = {0};
	uint16_t export_flags;
	int err = open_sockets(keeper, &sockets, &export_flags, error);

	if (!err)
		err = kernel_reconnect(&keeper->kernel, &keeper->device, sockets.fds, sockets.count,
				       error);
	close_sockets(&sockets);
	return err;
}

static int accept_server(struct keeper *keeper, const struct news *news)
{
	if (keeper->place && news->place != keeper->place)
		return cut_off(keeper, "the new server has other storage under this name");
	keeper->place = news->place;
	return accept_size(keeper, news->size_bytes);
}

/* Fails only if the device is at its end. Any other trouble is tried again. */
static int mend(struct keeper *keeper)
{
	struct error error;
	struct news news;
	int err = 0;

	if (keeper->channel < 0) {
		err = find_server(keeper, &news, &error);
		if (!err && accept_server(keeper, &news))
			return -EIO;
	}
	if (!err)
		err = offer_sockets(keeper, &error);
	if (err == -ENXIO) {
		note(keeper, LOG_NOTICE, "another program has disconnected the device");
		symlink_remove(keeper->target.container, keeper->device.index);
		return err;
	}

	if (!err)
		note(keeper, LOG_NOTICE, "reconnected");
	else if (!keeper->complained)
		note(keeper, LOG_INFO, "not reconnected yet: %s", error.message);
	keeper->complained = err;
	return 0;
}

static bool needs_sockets(const struct keeper *keeper)
{
	return keeper->channel < 0 || kernel_has_dead_socket(&keeper->kernel);
}

/* Returns whether the channel has news. */
static bool await_work(const struct keeper *keeper)
{
	bool retrying = needs_sockets(keeper);
	bool growing = keeper->size_bytes > keeper->device.size_bytes;
	struct pollfd watched[] = {
		{.fd = keeper->channel, .events = POLLIN},
		{.fd = retrying ? -1 : keeper->kernel.dead_sockets, .events = POLLIN},
	};

	poll(watched, ARRAY_SIZE(watched), retrying ? RETRY_MS : growing ? 0 : IDLE_MS);
	return watched[0].revents;
}

int keeper_run(struct keeper *keeper)
{
	int err = 0;

	while (!err) {
		bool has_news = await_work(keeper);

		if (sysfs_pid(keeper->device.index) != keeper->pid) {
			note(keeper, LOG_NOTICE, "another program has removed the device");
			symlink_prune();
			break;
		}
		if (has_news)
			err = read_channel(keeper);
		else if (needs_sockets(keeper))
			err = mend(keeper);
		else if (keeper->size_bytes > keeper->device.size_bytes)
			grow(keeper);
	}
	return err;
}
