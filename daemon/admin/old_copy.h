/*
 * What a move leaves behind. A signature there lets udev and mount take the old copy for the
 * container, so it is reported, or erased. The caller sees to it that the space is not handed out.
 */
#pragma once

#include "blkmap/zeroing.h"
#include "daemon/admin/probe.h"

struct old_copy {
	/* The caller sets these, and clears the map. */
	struct server *server;
	struct map map;
	bool wipes;
	struct error *outcome; /* Gets a sentence, unless there is nothing to say. */
	struct task *done;

	struct probe probe;
	struct task probed;
	struct zeroing zeroing;
	struct map_io sync;
};

void old_copy_examine(struct old_copy *copy);
