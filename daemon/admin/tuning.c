/* `set`. Every assignment is parsed into a copy before any takes effect. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "daemon/admin/internal.h"
#include "daemon/config/lexer.h"
#include "daemon/config/setting.h"
#include "daemon/server/cache_size.h"
#include "daemon/tier/tier.h"
#include "util/units.h"

struct volume_draft {
	struct volume *volume;
	struct container_config config;
	struct draft *draft;
	struct internal_request flush;
};

struct draft {
	struct admin_command *command;
	struct server_settings settings;
	bool sets_size;
	unsigned waits; /* For memory to go back, and for flushes. */
	unsigned volume_count;
	struct volume_draft *by_id[KEY_MAX_CONTAINERS];
	struct volume_draft volumes[];
};

static struct container_config *draft_for(struct draft *draft, struct volume *volume)
{
	struct volume_draft *each = draft->by_id[volume->container->id];

	if (!each) {
		each = draft->by_id[volume->container->id] = &draft->volumes[draft->volume_count++];
		each->volume = volume;
		each->draft = draft;
		each->config.options.settings = volume->container->settings;
		each->config.options.cache_limit = volume->cache_limit;
	}
	return &each->config;
}

static int refuse_key(struct admin_command *command, enum setting_scope scope, const char *key)
{
	static const char *const objects[] = {[SCOPE_SERVER] = "the cache",
					      [SCOPE_CONTAINER] = "a container",
					      [SCOPE_TIER] = "the tier"};
	char keys[256] = "";

	for (unsigned i = 0; i < setting_count; i++) {
		const struct setting *setting = &setting_table[i];
		size_t used = strlen(keys);

		if (setting->scope == scope && (setting->flags & SETTING_LIVE))
			snprintf(keys + used, sizeof(keys) - used, "%s%s", used ? ", " : "",
				 setting->alias ? setting->alias : setting->key);
	}
	return command_misused(command, "\"%s\" cannot be set while the server runs; %s has %s",
			       key, objects[scope], keys);
}

/* A container may be called "tier", and has none of the tier's live keys. */
static enum setting_scope scope_of(const struct server *server, const char *object, const char *key)
{
	struct error unused;

	if (!strcasecmp(object, "cache"))
		return SCOPE_SERVER;
	if (!strcasecmp(object, "tier") && (setting_find(SCOPE_TIER, key, &unused) ||
					    !layout_find_container(&server->layout, object)))
		return SCOPE_TIER;
	return SCOPE_CONTAINER;
}

/* OBJECT.KEY=VALUE. A container's name may hold "." and "=", so it is split from the right. */
static int draft_assignment(struct draft *draft, char *text)
{
	struct admin_command *command = draft->command;
	char *value = strrchr(text, '=');
	char *key = value ? memrchr(text, '.', (size_t)(value - text)) : NULL;

	if (!key)
		return command_misused(command,
				       "\"%s\" is not an assignment like cache.size=2G or "
				       "NAME.mode=writeback",
				       text);
	*key++ = *value++ = '\0';
	key = lexer_trim(key);
	value = lexer_trim(value);

	enum setting_scope scope = scope_of(command->server, text, key);
	struct setting_target target = {.server = &draft->settings};
	const struct setting *setting = setting_find(scope, key, &command->message);

	if (scope == SCOPE_CONTAINER) {
		struct volume *volume = command_volume(command, text);

		if (!volume)
			return -ENOENT;
		target.container = draft_for(draft, volume);
	}
	if (scope == SCOPE_TIER && !command->server->layout.tier)
		return command_fail(command, -ENOENT, "there is no tier; see ancrctl add-tier");
	if (!setting || setting->scope != scope || !(setting->flags & SETTING_LIVE))
		return refuse_key(command, scope, key);
	if (setting_apply(setting, &target, value, &command->message)) {
		error_prefix(&command->message, "%s.%s", text, key);
		command->wrong_usage = true;
		return -EINVAL;
	}
	draft->sets_size = draft->sets_size || !strcmp(setting->key, "cache");
	return 0;
}

static int draft_assignments(struct draft *draft)
{
	struct admin_command *command = draft->command;
	int err = 0;

	for (unsigned i = 0; !err && i < command->assignment_count; i++) {
		char *text = strdup(command->assignments[i]);

		err = text ? draft_assignment(draft, text)
			   : command_fail(command, -ENOMEM, "out of memory");
		free(text);
	}
	return err;
}

static int check_size(const struct draft *draft, uint64_t *size_bytes)
{
	struct admin_command *command = draft->command;
	uint64_t most_bytes = min_u64(command->server->cache->config.max_size_bytes,
				      cache_size_limit(command->server));

	if (cache_size_asked(&draft->settings, size_bytes, &command->message)) {
		command->wrong_usage = true;
		return -EINVAL;
	}
	if (*size_bytes > max_u64(most_bytes, command->server->cache->config.size_bytes))
		return command_fail(
			command, -ENOMEM,
			"there is no memory for a cache of %s beside the server's own needs; it can grow to %s",
			format_size(*size_bytes).text, format_size(most_bytes).text);
	if (command->server->admin->resizing)
		return command_fail(command, -EBUSY, "the cache is still being resized; try again");
	return 0;
}

/* The two changes that can fail. */
static int change_cache(struct draft *draft, uint64_t size_bytes)
{
	struct admin_command *command = draft->command;
	struct admin *admin = command->server->admin;
	struct cache *cache = command->server->cache;
	const struct policy_type *old_policy = cache->config.policy;
	bool switches = draft->settings.policy != old_policy;
	struct error ignored;
	int err = switches ? cache_set_policy(cache, draft->settings.policy, &command->message) : 0;

	if (err || size_bytes == cache->config.size_bytes)
		return err;
	err = cache_resize(cache, size_bytes, &admin->cache_resized, &command->message);
	if (!err) {
		admin->resizing = draft;
		draft->waits++;
	} else if (switches) {
		cache_set_policy(cache, old_policy, &ignored);
	}
	return err;
}

static void configure(struct volume *volume, struct container_settings settings,
		      uint64_t cache_bytes)
{
	settings.cache_limit_bytes = share_of(volume->cache_limit, cache_bytes);
	container_configure(volume->container, &settings);
}

static void stop_waiting(struct draft *draft)
{
	if (--draft->waits)
		return;
	command_end(draft->command, 0);
	free(draft);
}

/* The settings hold whatever comes of it. */
static void flushed(struct internal_request *internal, int err)
{
	struct draft *draft = container_of(internal, struct volume_draft, flush)->draft;
	const struct container *container = internal->volume->container;

	if (err) {
		struct error so_far = draft->command->message, cause;

		explain_request_error(container, err, &cause);
		error_format(&draft->command->message,
			     "%s Container \"%s\" could not be flushed: %s.", so_far.message,
			     container->name, cause.message);
	}
	stop_waiting(draft);
}

/* Only in writeback may a crash of the server lose what was acknowledged. */
static void change_volume(struct volume_draft *each, uint64_t cache_bytes)
{
	struct volume *volume = each->volume;
	const struct container_options *options = &each->config.options;
	bool deferred = cache_modes[volume->container->settings.mode].defers_writes;

	volume->cache_limit = options->cache_limit;
	configure(volume, options->settings, cache_bytes);
	if (deferred && !cache_modes[options->settings.mode].defers_writes) {
		each->draft->waits++;
		each->flush = (struct internal_request){.volume = volume, .done = flushed};
		internal_request_submit(&each->flush, REQUEST_FLUSH, 0, 0);
	}
}

static void apply_rest(struct draft *draft, uint64_t size_bytes)
{
	struct server *server = draft->command->server;
	const struct server_settings *settings = &draft->settings;
	bool budget_changes = settings->tier_write_budget_bytes !=
			      server->config.settings.tier_write_budget_bytes;

	server->config.settings = *settings;
	advisor_feed_set(&server->advisor_feed, server->cache, settings->advisor);
	cache_set_dirty_limits(server->cache, share_of(settings->dirty_max, size_bytes),
			       settings->dirty_age_ns);
	if (server->tier && budget_changes)
		tier_set_write_budget(server->tier, settings->tier_write_budget_bytes);
	for (unsigned i = 0; i < draft->volume_count; i++)
		change_volume(&draft->volumes[i], size_bytes);
	list_for_each (volume, &server->volumes, struct volume, link)
		if (draft->sets_size && volume->cache_limit.percent > 0)
			configure(volume, volume->container->settings, size_bytes);
}

static void describe(struct admin_command *command)
{
	error_format(&command->message, "Set %s", command->assignments[0]);
	for (unsigned i = 1; i <= command->assignment_count; i++) {
		struct error so_far = command->message;
		bool more = i < command->assignment_count;

		error_format(&command->message, "%s%s%s", so_far.message, more ? ", " : ".",
			     more ? command->assignments[i] : "");
	}
}

int verb_set(struct admin_command *command)
{
	if (!command->assignment_count)
		return command_misused(command,
				       "the command needs an assignment like cache.size=2G");

	struct server *server = command->server;
	uint64_t size_bytes = server->cache->config.size_bytes;
	struct draft *draft =
		calloc(1, sizeof(*draft) + min_u64(command->assignment_count, KEY_MAX_CONTAINERS) *
						   sizeof(draft->volumes[0]));

	if (!draft)
		return command_fail(command, -ENOMEM, "out of memory");
	draft->command = command;
	draft->waits = 1;
	draft->settings = server->config.settings;

	int err = draft_assignments(draft);

	if (!err && draft->sets_size)
		err = check_size(draft, &size_bytes);
	if (!err)
		err = change_cache(draft, size_bytes);
	if (err) {
		free(draft);
		return err;
	}
	describe(command);
	apply_rest(draft, size_bytes);
	stop_waiting(draft);
	return 0;
}

/* The new size holds already: the command only waits for memory to go back. */
void tuning_stop(struct admin *admin)
{
	if (admin->resizing)
		stop_waiting(admin->resizing);
	admin->resizing = NULL;
}

static void resized(struct task *task)
{
	tuning_stop(container_of(task, struct admin, cache_resized));
}

void tuning_init(struct admin *admin)
{
	admin->cache_resized.run = resized;
}
