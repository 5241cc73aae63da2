/* The kernel's NBD driver, through generic netlink. These calls block. */
#pragma once

#include "util/error.h"

#define KERNEL_ANY_DEVICE (-1)
#define KERNEL_MAX_CONNECTIONS 16

struct nl_sock;

struct kernel {
	struct nl_sock *requests;
	int family;
	int dead_sockets; /* An epoll descriptor. Readable while the device has a dead socket. */
};

struct kernel_device {
	int index;	 /* The N of /dev/nbdN. */
	const char *tag; /* Shown in sysfs. The kernel refuses a change under any other tag. */
	uint64_t size_bytes;
	uint32_t sector_bytes;
	uint16_t export_flags; /* The protocol's transmission flags. */
	uint64_t timeout_s, reconnect_timeout_s;
};

/* Fails with the remedy if the kernel has no driver. */
int kernel_open(struct kernel *kernel, struct error *error);
void kernel_close(struct kernel *kernel); /* Harmless on a zeroed or closed one. */

/*
 * Make the device out of sockets that have had their handshake; they stay the caller's to close.
 * An index of KERNEL_ANY_DEVICE is replaced by the kernel's choice.
 */
int kernel_connect(struct kernel *kernel, struct kernel_device *device, const int *sockets,
		   unsigned count, struct error *error);

/*
 * Offer sockets for dead ones; the kernel drops those that it does not need. -ENXIO means that the
 * device has been disconnected.
 */
int kernel_reconnect(struct kernel *kernel, const struct kernel_device *device, const int *sockets,
		     unsigned count, struct error *error);

/*
 * Set the size. Linux 6.12 first waits for all I/O, and takes no socket meanwhile, so the device
 * must have living ones.
 */
int kernel_resize(struct kernel *kernel, const struct kernel_device *device, struct error *error);

/* All I/O fails from now on. The device is free again once nobody has it open. */
int kernel_disconnect(struct kernel *kernel, int index, struct error *error);

bool kernel_has_dead_socket(const struct kernel *kernel);
