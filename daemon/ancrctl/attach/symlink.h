/*
 * /dev/ancr/NAME, a symbolic link to the device of the container NAME, spelled as the container is.
 * We make and remove it ourselves, so it needs no udev. It never takes the place of a link to a
 * living device, such as that of another server's container of the same name.
 */
#pragma once

#include <limits.h>

#include "util/error.h"

#define SYMLINK_FOLDER "/dev/ancr"

struct symlink_path {
	char text[sizeof(SYMLINK_FOLDER "/") + NAME_MAX];
};

struct symlink_path symlink_path(const char *container);

/* For a device that has just been attached. */
int symlink_create(const char *container, int index, struct error *error);

bool symlink_leads_to(const char *container, int index);

/* Leaves a link to any other device alone. */
void symlink_remove(const char *container, int index);

/* Remove the links that have outlived their devices. packaging/ancr-alias does so for udev. */
void symlink_prune(void);
