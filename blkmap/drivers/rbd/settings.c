/*
 * The librbd settings that we rely on. A write that librbd completes must be in the cluster, and
 * one that it fails must never land later, as it could after a timeout of its own.
 *
 * Ours win over ceph.conf and the monitors. Those stored with a pool or an image win over ours,
 * and no client can help that, so an image is refused if they undo one that matters.
 */
#include "blkmap/drivers/rbd/image.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define MAX_OPTIONS 1024 /* librbd has about a hundred. */

static const struct forced_setting {
	const char *key, *value;
	const char *danger; /* NULL if we cope with another value, or none can be stored. */
} forced_settings[] = {
	{"rbd_cache", "false", NULL}, /* If these two are undone, the driver writes through. */
	{"rbd_cache_max_dirty", "0", NULL},
	{"rbd_persistent_cache_mode", "disabled", "flushed writes could stay on this host"},
	{"rbd_non_blocking_aio", "true", "one slow request could hold up the whole server"},
	{"rbd_blocklist_on_break_lock", "true", "a host that has lost the lock could still write"},
	{"rados_osd_op_timeout", "0", NULL},
};

void image_force_settings(const struct image *image)
{
	for (size_t i = 0; i < ARRAY_SIZE(forced_settings); i++)
		ceph.rados_conf_set(image->cluster, forced_settings[i].key,
				    forced_settings[i].value);
}

/* A value is stored as it was typed. */
static bool agrees(const struct forced_setting *forced, const char *value)
{
	return !strcasecmp(value, forced->value) ||
	       (!strcmp(forced->value, "true") && !strcmp(value, "1"));
}

static int check_option(const struct image *image, const rbd_config_option_t *option,
			struct error *error)
{
	for (size_t i = 0; i < ARRAY_SIZE(forced_settings); i++) {
		const struct forced_setting *forced = &forced_settings[i];

		if (forced->danger && !strcmp(option->name, forced->key) &&
		    !agrees(forced, option->value))
			return error_set(
				error, -EPERM,
				"the %s's own settings override %s, so %s; run `rbd config "
				"image set %s %s %s`",
				option->source == RBD_CONFIG_SOURCE_POOL ? "pool" : "image",
				forced->key, forced->danger, image->source.spec, forced->key,
				forced->value);
	}
	return 0;
}

static bool has_value(const rbd_config_option_t *options, int count, const char *key,
		      const char *value)
{
	for (int i = 0; i < count; i++)
		if (!strcmp(options[i].name, key))
			return !strcasecmp(options[i].value, value);
	return false;
}

int image_check_settings(struct image *image, struct error *error)
{
	rbd_config_option_t options[MAX_OPTIONS];
	int count = MAX_OPTIONS;
	int err = ceph.rbd_config_image_list(image->handle, options, &count);

	if (err < 0)
		return error_set(error, err, "cannot read the image's settings: %s",
				 strerror(-err));

	for (int i = 0; !err && i < count; i++)
		err = check_option(image, &options[i], error);
	image->has_write_cache = !has_value(options, count, "rbd_cache", "false") &&
				 !has_value(options, count, "rbd_cache_max_dirty", "0");
	ceph.rbd_config_image_list_cleanup(options, count);
	return err;
}
