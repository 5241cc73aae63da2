/*
 * `add-tier` and `remove-tier`. The layout is stored first. A removed tier's space is handed out
 * only once it has stopped, since the next change waits for this one.
 */
#include <stdlib.h>

#include "daemon/admin/internal.h"
#include "daemon/server/tiering.h"
#include "util/units.h"

struct tier_change {
	struct admin_command *command;
	struct spans taken; /* By a new one. */
	struct tier *tier;  /* While it is not the server's. */
	struct probe front; /* Of a new one, which leaves some old signatures in place. */
	struct task probed;
	struct commit commit;
	struct task stopped;
};

static void change_free(struct tier_change *change)
{
	tier_destroy(change->tier);
	probe_clear(&change->front);
	spans_clear(&change->taken);
	free(change);
}

static void finish(struct tier_change *change, int err)
{
	command_end(change->command, err);
	change_free(change);
}

static int add(struct commit *commit, struct layout *layout, struct error *error)
{
	const struct tier_change *change = container_of(commit, struct tier_change, commit);
	struct layout_backend *entry = layout_find_backend(layout, commit->taken->items[0].backend);

	entry->given_up_front =
		contents_mark(&server_find_backend(change->command->server, entry->name)->contents);
	entry->given_up_tier_front = contents_mark(&change->front.contents);
	return layout_add_tier(layout, commit->taken, true, error);
}

static void added(struct commit *commit, int err)
{
	struct tier_change *change = container_of(commit, struct tier_change, commit);
	struct admin_command *command = change->command;

	if (!err) {
		tiering_start(command->server, change->tier);
		change->tier = NULL;
		error_format(&command->message, "Added a tier of %s on backend \"%s\"%s.",
			     format_size(spans_bytes(&change->taken)).text,
			     change->taken.items[0].backend, command_lasting(command));
	}
	finish(change, err);
}

static int check_addition(struct admin_command *command, uint64_t *size_bytes)
{
	struct error *error = &command->message;

	if (command_parse_size(command, command->size, size_bytes) ||
	    (command->log && config_check_tier_log(command->log, error)) ||
	    tiering_check_size(command->server, *size_bytes, error)) {
		command->wrong_usage = true;
		return -EINVAL;
	}
	*size_bytes = align_down(*size_bytes, SPACE_ALIGNMENT_BYTES);
	if (command->server->layout.tier)
		return command_fail(command, -EEXIST,
				    "there is a tier already; use ancrctl remove-tier first");
	return 0;
}

/* Without a state directory, the start has only glanced at a backend that has containers. */
static int check_surveyed(struct admin_command *command, const char *backend)
{
	const struct server *server = command->server;

	if (command->yes || server->state_dir.path ||
	    !layout_find_backend(&server->layout, backend)->user_count ||
	    !space_first_used(&server->layout, backend))
		return 0;
	return command_fail(command, -EPERM,
			    "backend \"%s\" may hold other data than its containers; to overwrite "
			    "that, give add-tier --yes",
			    backend);
}

static int check_former_tier(struct admin_command *command, const struct spans *taken)
{
	const struct server *server = command->server;
	const char *name = taken->items[0].backend;
	const struct contents *contents = &server_find_backend(server, name)->contents;

	if (command->yes || !contents->is_tier ||
	    layout_find_backend(&server->layout, name)->pooled)
		return 0;
	for (unsigned i = 0; i < taken->count; i++)
		if (span_end(&taken->items[i]) > contents->tier_bytes)
			return command_fail(
				command, -EPERM,
				"backend \"%s\" %s, and may hold other data beyond it; to "
				"overwrite that, give add-tier --yes",
				name, contents->text);
	return 0;
}

static void probed(struct task *task)
{
	struct tier_change *change = container_of(task, struct tier_change, probed);

	commit_submit(change->command->server->admin, &change->commit);
}

int verb_add_tier(struct admin_command *command)
{
	struct server *server = command->server;
	uint64_t size_bytes;
	int err = check_addition(command, &size_bytes);

	if (err)
		return err;

	struct tier_change *change = calloc(1, sizeof(*change));

	if (!change)
		return command_fail(command, -ENOMEM, "out of memory");
	err = command_allocate(command, size_bytes, &(struct spans){0}, command->yes,
			       &change->taken);
	err = err ? err : check_surveyed(command, change->taken.items[0].backend);
	err = err ? err : check_former_tier(command, &change->taken);
	err = err ? err
		  : tiering_create(server, &change->taken, 0, &change->tier, &command->message);
	if (err) {
		change_free(change);
		return err;
	}

	const struct backend *backend = server_find_backend(server, change->taken.items[0].backend);
	bool was_all_tier = backend->contents.tier_bytes >= backend->device->size_bytes;

	change->command = command;
	change->commit =
		(struct commit){add, added, .error = &command->message, .taken = &change->taken,
				.consent = command->yes || was_all_tier};
	change->front.only_front = true;
	change->probed.run = probed;
	probe_map(&change->front, server, tier_map(change->tier), &change->probed);
	return 0;
}

static int drop(struct commit *commit, struct layout *layout, struct error *error)
{
	const struct server *server =
		container_of(commit, struct tier_change, commit)->command->server;

	layout_drop_tier(layout);
	layout->tier_removed = server->config.tier_map.count;
	return 0;
}

static void stopped(struct task *task)
{
	struct tier_change *change = container_of(task, struct tier_change, stopped);

	error_format(&change->command->message, "Removed the tier%s.",
		     command_lasting(change->command));
	finish(change, 0);
}

static void dropped(struct commit *commit, int err)
{
	struct tier_change *change = container_of(commit, struct tier_change, commit);
	struct server *server = change->command->server;

	if (err) {
		finish(change, err);
		return;
	}
	change->tier = server->tier;
	server->tier = NULL;
	server->tier_unusable = false;
	if (change->tier)
		tier_stop(change->tier, false, &change->stopped);
	else
		stopped(&change->stopped);
}

int verb_remove_tier(struct admin_command *command)
{
	if (!command->server->layout.tier)
		return command_fail(command, -ENOENT, "there is no tier");

	struct tier_change *change = malloc(sizeof(*change));

	if (!change)
		return command_fail(command, -ENOMEM, "out of memory");
	*change =
		(struct tier_change){command, .commit = {drop, dropped, .error = &command->message},
				     .stopped.run = stopped};
	commit_submit(command->server->admin, &change->commit);
	return 0;
}
