/* From a source to a locked image, with a cause and a remedy for each way in which that fails. */
#include "blkmap/drivers/rbd/image.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

static const char *user_of(const struct image *image)
{
	return image->source.user[0] ? image->source.user : "admin";
}

static bool is_refusal(int err)
{
	return err == -EACCES || err == -EPERM;
}

static int configure(struct image *image, struct error *error)
{
	const struct rbd_source *source = &image->source;
	int err = ceph.rados_conf_read_file(image->cluster, source->conf[0] ? source->conf : NULL);
	char monitors[8] = "";

	/* With no file in the usual places, $CEPH_ARGS or the DNS may still name the monitors. */
	if (err < 0 && (source->conf[0] || err != -ENOENT))
		return error_set(error, err, "cannot read %s: %s",
				 source->conf[0] ? source->conf : "ceph.conf", strerror(-err));
	ceph.rados_conf_parse_env(image->cluster, NULL);
	if (err < 0 &&
	    !ceph.rados_conf_get(image->cluster, "mon_host", monitors, sizeof(monitors)) &&
	    !monitors[0])
		return error_set(error, err,
				 "found no ceph.conf; name one with ceph-conf or $CEPH_CONF");

	if (source->keyring[0]) {
		if (access(source->keyring, R_OK) < 0)
			return error_set(error, -errno, "cannot read the keyring %s: %m",
					 source->keyring);
		ceph.rados_conf_set(image->cluster, "keyring", source->keyring);
	}
	image_force_settings(image);
	return 0;
}

int image_connect(struct image *image, struct error *error)
{
	int err = ceph.rados_create(&image->cluster, user_of(image));

	if (err < 0)
		return error_set(error, err, "cannot start a Ceph client: %s", strerror(-err));
	err = configure(image, error);
	if (err)
		return err;

	err = ceph.rados_connect(image->cluster);
	if (is_refusal(err))
		return error_set(
			error, err,
			"the cluster refused the key of client.%s (%s), or the keyring has "
			"none; check ceph-user and ceph-keyring",
			user_of(image), strerror(-err));
	if (err == -ENOENT)
		return error_set(error, err,
				 "found no key for client.%s, or no monitor in ceph.conf; check "
				 "ceph-keyring and ceph-conf",
				 user_of(image));
	if (err < 0)
		return error_set(error, err, "cannot reach the cluster: %s", strerror(-err));
	return 0;
}

static int open_handle(struct image *image, struct error *error)
{
	const struct rbd_source *source = &image->source;
	int err = ceph.rados_ioctx_create(image->cluster, source->pool, &image->pool);

	if (err == -ENOENT)
		return error_set(error, err, "the cluster has no pool \"%s\"", source->pool);
	if (err < 0)
		return error_set(error, err, "cannot open the pool: %s", strerror(-err));
	ceph.rados_ioctx_set_namespace(image->pool, source->namespace);
	ceph.rados_set_pool_full_try(image->pool); /* ENOSPC rather than a hang. */

	if (image_is_snapshot(image))
		err = ceph.rbd_open_read_only(image->pool, source->image, &image->handle,
					      source->snapshot);
	else
		err = ceph.rbd_open(image->pool, source->image, &image->handle, NULL);
	if (err == -ENOENT)
		return error_set(error, err, "no such %s",
				 image_is_snapshot(image) ? "image or snapshot" : "image");
	if (is_refusal(err))
		return error_set(error, err, "client.%s may not open it (%s); see `ceph auth caps`",
				 user_of(image), strerror(-err));
	if (err < 0)
		return error_set(error, err, "cannot open the image: %s", strerror(-err));
	return 0;
}

/* The identity is made of ids, which outlast a renaming and are never used again. */
static int describe(struct image *image)
{
	const struct rbd_source *source = &image->source;
	uint64_t snapshot_id = 0;
	rbd_image_info_t info;
	char fsid[64];
	int err = ceph.rbd_stat(image->handle, &info, sizeof(info));

	if (err >= 0)
		err = ceph.rbd_get_features(image->handle, &image->features);
	if (err >= 0)
		err = ceph.rados_cluster_fsid(image->cluster, fsid, sizeof(fsid));
	if (err >= 0 && image_is_snapshot(image))
		err = ceph.rbd_snap_get_id(image->handle, source->snapshot, &snapshot_id);
	if (err < 0)
		return err;

	image->size_bytes = info.size;
	image->object_bytes = info.obj_size;
	snprintf(image->identity, sizeof(image->identity), "rbd:%s/%" PRId64 "/%s/%.*s@%" PRIu64,
		 fsid, ceph.rados_ioctx_get_id(image->pool), source->namespace,
		 (int)sizeof(info.block_name_prefix), info.block_name_prefix, snapshot_id);
	return 0;
}

static void note_holder(struct image *image)
{
	rbd_lock_mode_t mode;
	size_t count = 1;
	char *owner;

	if (ceph.rbd_lock_get_owners(image->handle, &mode, &owner, &count) < 0 || !count)
		return;
	snprintf(image->holder, sizeof(image->holder), "%s", owner);
	ceph.rbd_lock_get_owners_cleanup(&owner, count);
}

int image_open(struct image *image, struct error *error)
{
	int err = open_handle(image, error);

	if (err)
		return err;
	err = describe(image);
	if (err)
		return error_set(error, err, "cannot read the image's header: %s", strerror(-err));
	if (image_is_snapshot(image))
		return 0;
	if (!(image->features & RBD_FEATURE_EXCLUSIVE_LOCK))
		return error_set(error, -ENOLCK,
				 "the image has no lock to keep other hosts out; run `rbd feature "
				 "enable %s exclusive-lock`",
				 image->source.spec);
	note_holder(image);
	return image_check_settings(image, error);
}

/*
 * A lock taken by this call is not handed over on request, so a living ancrd refuses at once. A
 * dead holder's lock is broken, and the holder fenced off, when the cluster has given up on it.
 */
int image_lock(struct image *image, struct error *error)
{
	int err;

	if (image_is_snapshot(image))
		return 0;
	err = ceph.rbd_lock_acquire(image->handle, RBD_LOCK_MODE_EXCLUSIVE);
	if (err == -EROFS || err == -EBUSY) {
		note_holder(image);
		return error_set(error, -EBUSY,
				 "the image is in use: %s holds its exclusive lock; stop that "
				 "client, or serve a snapshot",
				 image->holder[0] ? image->holder : "another client");
	}
	if (is_refusal(err))
		return error_set(error, err,
				 "client.%s may not take the exclusive lock (%s); give it the "
				 "capabilities of `profile rbd`, or serve a snapshot",
				 user_of(image), strerror(-err));
	if (err < 0)
		return error_set(error, err, "cannot take the exclusive lock: %s", strerror(-err));

	/* The last holder may have resized it. */
	err = describe(image);
	return err ? error_set(error, err, "cannot read the image's header: %s", strerror(-err))
		   : 0;
}

void image_close(struct image *image)
{
	if (image->handle)
		ceph.rbd_close(image->handle);
	if (image->pool)
		ceph.rados_ioctx_destroy(image->pool);
	if (image->cluster)
		ceph.rados_shutdown(image->cluster);
}
