/*
 * One open Ceph image, with its own connection to the cluster and, unless it is a snapshot, its
 * exclusive lock. Everything here blocks for as long as the cluster is silent; session.h puts a
 * bound on that.
 */
#pragma once

#include "blkmap/drivers/rbd/library.h"
#include "blkmap/drivers/rbd/source.h"

struct image {
	struct rbd_source source;
	uint64_t timeout_ns;

	rados_t cluster;
	rados_ioctx_t pool;
	rbd_image_t handle;
	uint64_t size_bytes;
	uint64_t object_bytes;
	uint64_t features;
	bool has_write_cache; /* librbd's, by the settings of the image or its pool. */
	char identity[SOURCE_IDENTITY_BYTES];
	char holder[128]; /* The address of whoever had the lock when we came, or empty. */
};

static inline bool image_is_snapshot(const struct image *image)
{
	return image->source.snapshot[0];
}

/* The steps of opening, in order. Begin with `source` and `timeout_ns` set, and the rest zero. */
int image_connect(struct image *image, struct error *error);
int image_open(struct image *image, struct error *error);
int image_lock(struct image *image, struct error *error);

/* Undo however many steps were taken. */
void image_close(struct image *image);

/* settings.c: before connecting, and then once the image is open but not yet locked. */
void image_force_settings(const struct image *image);
int image_check_settings(struct image *image, struct error *error);

/* Append to a status's table. Returns the bytes described, or a negative errno. */
int64_t image_status(const struct image *image, const struct io *io);
