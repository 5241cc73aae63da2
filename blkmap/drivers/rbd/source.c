/* Taking an rbd: source apart. This needs nothing of Ceph's. */
#include "blkmap/drivers/rbd/source.h"

#include <errno.h>
#include <string.h>

#define SCHEME "rbd:"
#define USER_PREFIX "client."

static bool skip(const char **text, const char *prefix)
{
	bool found = !strncmp(*text, prefix, strlen(prefix));

	if (found)
		*text += strlen(prefix);
	return found;
}

/* Move what comes before any of `stops` into `out`. False if that is empty or too long. */
static bool take(const char **text, const char *stops, char *out, size_t size)
{
	size_t length = strcspn(*text, stops);

	if (!length || length >= size)
		return false;
	memcpy(out, *text, length);
	out[length] = '\0';
	*text += length;
	return true;
}

static bool take_name(const char **text, char name[RBD_NAME_BYTES])
{
	return take(text, "/@:", name, RBD_NAME_BYTES);
}

static bool parse_spec(const char *text, struct rbd_source *source)
{
	if (!take_name(&text, source->pool) || !skip(&text, "/") ||
	    !take_name(&text, source->image))
		return false;
	if (skip(&text, "/")) {
		memcpy(source->namespace, source->image, RBD_NAME_BYTES);
		if (!take_name(&text, source->image))
			return false;
	}
	if (skip(&text, "@") && !take_name(&text, source->snapshot))
		return false;
	return !*text;
}

static bool take_user(const char **text, const char *stops, struct rbd_source *source)
{
	skip(text, USER_PREFIX);
	return take(text, stops, source->user, sizeof(source->user));
}

static bool take_option(const char **text, struct rbd_source *source)
{
	if (skip(text, ":id="))
		return take_user(text, ":", source);
	if (skip(text, ":conf="))
		return take(text, ":", source->conf, sizeof(source->conf));
	return skip(text, ":keyring=") && take(text, ":", source->keyring, sizeof(source->keyring));
}

static bool take_settings(const struct device_config *config, struct rbd_source *source)
{
	const char *user = config->ceph_user, *conf = config->ceph_conf;
	const char *keyring = config->ceph_keyring;

	return (!user || take_user(&user, "", source)) &&
	       (!conf || take(&conf, "", source->conf, sizeof(source->conf))) &&
	       (!keyring || take(&keyring, "", source->keyring, sizeof(source->keyring)));
}

bool rbd_source_claims(const char *source)
{
	return skip(&source, SCHEME);
}

int rbd_source_parse(const struct device_config *config, struct rbd_source *source,
		     struct error *error)
{
	const char *text = config->source;

	memset(source, 0, sizeof(*source));
	if (!take_settings(config, source))
		return error_set(error, -EINVAL,
				 "ceph-user, ceph-conf or ceph-keyring is empty or too long");
	if (!skip(&text, SCHEME) || !take(&text, ":", source->spec, sizeof(source->spec)) ||
	    !parse_spec(source->spec, source))
		return error_set(
			error, -EINVAL,
			"\"%s\" names no image; write rbd:POOL/[NAMESPACE/]IMAGE[@SNAPSHOT]",
			config->source);
	while (*text)
		if (!take_option(&text, source))
			return error_set(error, -EINVAL,
					 "\"%s\" has a wrong option; the options are :id=USER, "
					 ":conf=FILE and :keyring=FILE",
					 config->source);
	return 0;
}
