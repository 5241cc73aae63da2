/* The messages of <linux/nbd-netlink.h>, built and parsed by libnl. */
#include "daemon/ancrctl/attach/netlink.h"

#include <errno.h>
#include <linux/nbd-netlink.h>
#include <netlink/genl/ctrl.h>
#include <netlink/genl/genl.h>
#include <poll.h>
#include <sys/epoll.h>
#include <unistd.h>

int kernel_open(struct kernel *kernel, struct error *error)
{
	int status;

	kernel->dead_sockets = epoll_create1(EPOLL_CLOEXEC);
	if (kernel->dead_sockets < 0)
		return error_set(error, -errno, "cannot make an epoll descriptor: %m");
	kernel->requests = nl_socket_alloc();
	if (!kernel->requests) {
		close(kernel->dead_sockets);
		return error_set(error, -ENOMEM, "out of memory");
	}
	status = genl_connect(kernel->requests);
	if (!status)
		status = kernel->family = genl_ctrl_resolve(kernel->requests, NBD_GENL_FAMILY_NAME);
	if (status >= 0)
		return 0;

	kernel_close(kernel);
	if (status == -NLE_OBJ_NOTFOUND && access("/sys/module/nbd", F_OK) == 0)
		return error_set(error, -ENODEV,
				 "this kernel's nbd module cannot be reached from a network "
				 "namespace; run ancrctl in the machine's own");
	if (status == -NLE_OBJ_NOTFOUND)
		return error_set(error, -ENODEV,
				 "the kernel's nbd module is not loaded; run `modprobe nbd`, or "
				 "mount without it through nbdfuse and a loop device (see "
				 "mounting.md)");
	return error_set(error, -EIO, "cannot reach the kernel's nbd module over netlink: %s",
			 nl_geterror(status));
}

void kernel_close(struct kernel *kernel)
{
	if (kernel->requests)
		close(kernel->dead_sockets);
	nl_socket_free(kernel->requests);
	*kernel = (struct kernel){0};
}

static int index_in(struct nl_msg *message)
{
	struct nlattr *index = nlmsg_find_attr(nlmsg_hdr(message), GENL_HDRLEN, NBD_ATTR_INDEX);

	return index ? (int)nla_get_u32(index) : KERNEL_ANY_DEVICE;
}

/* A message has a page of room, so the puts that follow fail only on a tag that is too long. */
static struct nl_msg *begin(const struct kernel *kernel, uint8_t command, int index)
{
	struct nl_msg *message = nlmsg_alloc();

	if (!message)
		return NULL;
	genlmsg_put(message, NL_AUTO_PORT, NL_AUTO_SEQ, kernel->family, 0, 0, command,
		    NBD_GENL_VERSION);
	if (index != KERNEL_ANY_DEVICE)
		nla_put_u32(message, NBD_ATTR_INDEX, index);
	return message;
}

static void put_sockets(struct nl_msg *message, const int *sockets, unsigned count)
{
	struct nlattr *list;

	if (!count)
		return;
	list = nla_nest_start(message, NBD_ATTR_SOCKETS);
	for (unsigned i = 0; i < count; i++) {
		struct nlattr *item = nla_nest_start(message, NBD_SOCK_ITEM);

		nla_put_u32(message, NBD_SOCK_FD, sockets[i]);
		nla_nest_end(message, item);
	}
	nla_nest_end(message, list);
}

/*
 * The driver's own news of a dead socket reaches only the first network namespace. But it shuts a
 * dead socket down, and holds it until it is replaced; and epoll watches a socket, even one that we
 * have closed, for exactly as long as anybody holds it. See epoll(7).
 */
static int watch_sockets(struct kernel *kernel, const int *sockets, unsigned count,
			 struct error *error)
{
	for (unsigned i = 0; i < count; i++)
		if (epoll_ctl(kernel->dead_sockets, EPOLL_CTL_ADD, sockets[i],
			      &(struct epoll_event){.events = EPOLLHUP}) < 0)
			return error_set(error, -errno, "cannot watch a socket: %m");
	return 0;
}

static int note_index(struct nl_msg *message, void *index)
{
	*(int *)index = index_in(message);
	return NL_OK;
}

/* Sends and frees the message. `index` learns the one in the reply, if there is a reply. */
static int exchange(struct kernel *kernel, struct nl_msg *message, const char *verb, int *index,
		    struct error *error)
{
	int status;

	nl_socket_modify_cb(kernel->requests, NL_CB_VALID, NL_CB_CUSTOM, note_index, index);
	status = message ? nl_send_sync(kernel->requests, message) : -NLE_NOMEM;
	if (status >= 0)
		return 0;
	if (status == -NLE_PERM || status == -NLE_NOACCESS)
		return error_set(error, -EPERM, "only root may %s a kernel device", verb);
	if (status == -NLE_BUSY)
		return error_set(error, -EBUSY, "/dev/nbd%d is in use; name another, or none",
				 *index);
	return error_set(error, status == -NLE_INVAL ? -ENXIO : -EIO,
			 "the kernel will not %s the device: %s; see dmesg", verb,
			 nl_geterror(status));
}

static void put_size(struct nl_msg *message, const struct kernel_device *device)
{
	nla_put_u64(message, NBD_ATTR_SIZE_BYTES,
		    align_down(device->size_bytes, device->sector_bytes));
	nla_put_u64(message, NBD_ATTR_BLOCK_SIZE_BYTES, device->sector_bytes);
}

static struct nl_msg *begin_tagged(const struct kernel *kernel, uint8_t command,
				   const struct kernel_device *device)
{
	struct nl_msg *message = begin(kernel, command, device->index);

	if (message)
		nla_put_string(message, NBD_ATTR_BACKEND_IDENTIFIER, device->tag);
	return message;
}

int kernel_connect(struct kernel *kernel, struct kernel_device *device, const int *sockets,
		   unsigned count, struct error *error)
{
	if (watch_sockets(kernel, sockets, count, error))
		return -EIO;

	struct nl_msg *message = begin_tagged(kernel, NBD_CMD_CONNECT, device);

	if (message) {
		put_size(message, device);
		nla_put_u64(message, NBD_ATTR_SERVER_FLAGS, device->export_flags);
		nla_put_u64(message, NBD_ATTR_TIMEOUT, device->timeout_s);
		nla_put_u64(message, NBD_ATTR_DEAD_CONN_TIMEOUT, device->reconnect_timeout_s);
		put_sockets(message, sockets, count);
	}
	return exchange(kernel, message, "attach", &device->index, error);
}

int kernel_reconnect(struct kernel *kernel, const struct kernel_device *device, const int *sockets,
		     unsigned count, struct error *error)
{
	if (watch_sockets(kernel, sockets, count, error))
		return -EIO;

	struct nl_msg *message = begin_tagged(kernel, NBD_CMD_RECONFIGURE, device);
	int index = device->index;

	if (message)
		put_sockets(message, sockets, count);
	return exchange(kernel, message, "reconnect", &index, error);
}

int kernel_resize(struct kernel *kernel, const struct kernel_device *device, struct error *error)
{
	struct nl_msg *message = begin_tagged(kernel, NBD_CMD_RECONFIGURE, device);
	int index = device->index;

	if (message)
		put_size(message, device);
	return exchange(kernel, message, "resize", &index, error);
}

int kernel_disconnect(struct kernel *kernel, int index, struct error *error)
{
	return exchange(kernel, begin(kernel, NBD_CMD_DISCONNECT, index), "detach", &index, error);
}

bool kernel_has_dead_socket(const struct kernel *kernel)
{
	return poll(&(struct pollfd){.fd = kernel->dead_sockets, .events = POLLIN}, 1, 0) > 0;
}
