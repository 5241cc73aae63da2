/*
 * The label in the first MiB of a backend whose space ancrctl hands out. It says whose the backend
 * is, and holds a second copy of the state file. docs/formats.md describes it.
 */
#pragma once

#include "daemon/layout/space.h"

#define LABEL_VERSION 1

struct label {
	char state_dir[PATH_MAX];
	struct layout layout;
	size_t size_bytes; /* Whole pages. */
};

/*
 * These two take SPACE_LABEL_BYTES at `bytes`, and work on any thread. The first fills all of them,
 * and returns how many matter, in whole pages; or 0 if memory is short. A layout that does not fit
 * gives a label that is known as one, but cannot be read.
 */
size_t label_encode(const struct layout *layout, const char *state_dir, uint8_t *bytes);

/*
 * Into a label with an empty layout, which is to be cleared in any case. Gives -ENOENT if there is
 * none, -EBADMSG if it is damaged, and -EPROTONOSUPPORT if it is of a newer version.
 */
int label_decode(const uint8_t *bytes, struct label *label);

/* Whether this page is the first of one. */
bool label_begins(const uint8_t *page);

/* Whether it tells of containers on this device. One that it does not recognise may be a copy. */
bool label_claims(const struct label *label, const struct device *device);
