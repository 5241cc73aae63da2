/*
 * Finding attached devices. The kernel keeps the only record: the tag that a device was given,
 * which names the server and the container, and the process that made it, which is its keeper.
 */
#pragma once

#include <jansson.h>
#include <limits.h>
#include <sys/types.h>

#include "util/base.h"

struct device_tag {
	char text[PATH_MAX];
};

/* The same for every spelling of the control socket's path, with or without a server on it. */
struct device_tag sysfs_tag(const char *control_path, const char *container);

/* The N of "nbdN", or -1 for any other name. */
int sysfs_index(const char *disk);

/* An object that has the N of each /dev/nbdN under its tag, for the caller to release. */
json_t *sysfs_devices(void);

/* The N of the /dev/nbdN with this tag, or -1. */
int sysfs_find(const char *tag);

bool sysfs_has_tag(int index, const char *tag);
bool sysfs_has_container(int index, const char *container); /* Of any server. */
uint64_t sysfs_size_bytes(int index);
uint32_t sysfs_sector_bytes(int index);

/* The process that made the device, as the first PID namespace numbers it; 0 without a device. */
pid_t sysfs_pid(int index);

/* What a keeper calls itself in ps. */
struct keeper_name {
	char text[16];
};

struct keeper_name keeper_name(int index);

/* The device's keeper, as our /proc numbers it, or 0 if that shows none. */
pid_t sysfs_keeper(int index);
