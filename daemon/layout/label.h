/*
 * The label in the first MiB of a backend whose space ancrctl hands out. It names the state
 * directory that owns the backend, and holds a second copy of the state file. docs/formats.md
 * describes it.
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
 * and returns how many matter, in whole pages; or 0 if memory is short. If the layout does not fit,
 * the label is still recognised as one, but cannot be decoded.
 */
size_t label_encode(const struct layout *layout, const char *state_dir, uint8_t *bytes);

/*
 * `label` starts with an empty layout, which the caller clears even on failure. Returns -ENOENT if
 * there is none, -EBADMSG if it is damaged, and -EPROTONOSUPPORT if it is of a newer version.
 */
int label_decode(const uint8_t *bytes, struct label *label);

/* Whether this is the first page of a label. */
bool label_begins(const uint8_t *page);

/*
 * Whether the label places containers or a tier on this device. An unknown device may be a copy of
 * a known one, so then any container counts.
 */
bool label_claims(const struct label *label, const struct device *device);
