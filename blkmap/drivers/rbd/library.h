/*
 * librbd and librados, loaded on first use: they are large, and most servers never need them.
 * `ceph.rbd_open(...)` calls rbd_open(), with the types of Ceph's own headers.
 */
#pragma once

#include <rbd/librbd.h>

#include "util/error.h"

#define CEPH_FUNCTIONS(X)                                                                          \
	X(rados_conf_parse_env)                                                                    \
	X(rados_conf_read_file)                                                                    \
	X(rados_conf_get)                                                                          \
	X(rados_conf_set)                                                                          \
	X(rados_connect)                                                                           \
	X(rados_cluster_fsid)                                                                      \
	X(rados_create)                                                                            \
	X(rados_ioctx_create)                                                                      \
	X(rados_ioctx_destroy)                                                                     \
	X(rados_ioctx_get_id)                                                                      \
	X(rados_ioctx_set_namespace)                                                               \
	X(rados_set_pool_full_try)                                                                 \
	X(rados_shutdown)                                                                          \
	X(rbd_aio_create_completion)                                                               \
	X(rbd_aio_discard)                                                                         \
	X(rbd_aio_flush)                                                                           \
	X(rbd_aio_get_arg)                                                                         \
	X(rbd_aio_get_return_value)                                                                \
	X(rbd_aio_read)                                                                            \
	X(rbd_aio_release)                                                                         \
	X(rbd_aio_write2)                                                                          \
	X(rbd_aio_write_zeroes)                                                                    \
	X(rbd_close)                                                                               \
	X(rbd_config_image_list)                                                                   \
	X(rbd_config_image_list_cleanup)                                                           \
	X(rbd_diff_iterate2)                                                                       \
	X(rbd_get_features)                                                                        \
	X(rbd_get_overlap)                                                                         \
	X(rbd_get_size)                                                                            \
	X(rbd_is_exclusive_lock_owner)                                                             \
	X(rbd_lock_acquire)                                                                        \
	X(rbd_lock_get_owners)                                                                     \
	X(rbd_lock_get_owners_cleanup)                                                             \
	X(rbd_open)                                                                                \
	X(rbd_open_read_only)                                                                      \
	X(rbd_poll_io_events)                                                                      \
	X(rbd_set_image_notification)                                                              \
	X(rbd_snap_get_id)                                                                         \
	X(rbd_stat)

struct ceph_functions {
#define DECLARE(name) typeof (&(name))(name);
	CEPH_FUNCTIONS(DECLARE)
#undef DECLARE
};

/* Filled in once ceph_load() has succeeded, and constant from then on. */
extern struct ceph_functions ceph;

/* Any thread. After a failure it tries again, so installing the library needs no restart. */
int ceph_load(struct error *error);
