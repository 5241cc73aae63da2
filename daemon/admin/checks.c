/* The checks that several verbs make before they change anything. */
#include "daemon/admin/internal.h"
#include "daemon/layout/space.h"
#include "util/units.h"

struct volume *command_volume(struct admin_command *command, const char *name)
{
	struct volume *volume = server_find_volume(command->server, name);

	if (volume && !volume->closed)
		return volume;
	if (volume)
		error_format(&command->message, "container \"%s\" is being changed; try again",
			     name);
	else if (layout_find_container(&command->server->layout, name))
		error_format(&command->message,
			     "container \"%s\" is not served, because a backend is missing", name);
	else
		error_format(&command->message, "there is no container \"%s\"; see ancrctl list",
			     name);
	return NULL;
}

struct backend *command_backend(struct admin_command *command, const char *name)
{
	struct backend *backend = server_find_backend(command->server, name);

	if (!backend)
		error_format(&command->message, "there is no backend \"%s\"; see ancrctl list",
			     name);
	return backend;
}

int command_check_name(struct admin_command *command)
{
	command->wrong_usage = name_check(command->name, &command->message) != 0;
	return command->wrong_usage ? -EINVAL : 0;
}

int command_check_new_container(struct admin_command *command, const char *name)
{
	const struct server *server = command->server;

	command->wrong_usage = name_check(name, &command->message) != 0;
	if (command->wrong_usage)
		return -EINVAL;
	if (layout_find_container(&server->layout, name) || server_find_volume(server, name))
		return command_fail(command, -EEXIST, "container \"%s\" already exists", name);
	return 0;
}

int command_parse_size(struct admin_command *command, const char *text, uint64_t *bytes)
{
	if (!text)
		return command_misused(command, "the command needs a size");
	if (parse_size(text, bytes, &command->message)) {
		command->wrong_usage = true;
		return -EINVAL;
	}
	return *bytes ? 0 : command_misused(command, "the size must be more than 0");
}

int command_need_state_dir(struct admin_command *command)
{
	if (command->server->state_dir.path)
		return 0;
	return command_fail(
		command, -ENOTSUP,
		"a restart would forget where the data of \"%s\" lies; start ancrd with "
		"--state-dir DIR",
		command->name);
}

int command_need_still(struct admin_command *command, const struct volume *volume)
{
	if (!volume->relocation)
		return 0;
	return command_fail(
		command, -EBUSY,
		"container \"%s\" is moving to backend \"%s\"; wait, or use ancrctl move "
		"--cancel",
		volume->container->name, volume->move.backend);
}

int command_need_unused(struct admin_command *command, const struct volume *volume)
{
	unsigned count = list_length(export_clients(volume->export));

	if (!count)
		return 0;
	return command_fail(
		command, -EBUSY,
		"container \"%s\" is in use by %u client%s; disconnect or detach %s first",
		volume->container->name, count, count == 1 ? "" : "s", count == 1 ? "it" : "them");
}

int command_need_real(struct admin_command *command, const struct volume *volume)
{
	if (!volume->container->snapshot)
		return 0;
	return command_fail(command, -ENOTSUP,
			    "\"%s\" is a snapshot, which can only be read and deleted",
			    volume->container->name);
}

/* The start has then only glanced at a backend that has containers. */
int command_check_surveyed(struct admin_command *command, const char *backend, const char *verb)
{
	const struct server *server = command->server;
	const struct layout_backend *entry = layout_find_backend(&server->layout, backend);

	if (command->yes || server->state_dir.path || entry->pooled || !entry->user_count ||
	    !space_first_used(&server->layout, backend))
		return 0;
	return command_fail(command, -EPERM,
			    "backend \"%s\" may hold other data than its containers; to overwrite "
			    "that, give %s --yes",
			    backend, verb);
}

const char *command_lasting(const struct admin_command *command)
{
	return command->server->state_dir.path ? "" : ", until the server restarts";
}

static bool lies_on_read_only(const struct server *server, const struct spans *map)
{
	for (unsigned i = 0; i < map->count; i++)
		if (server_find_backend(server, map->items[i].backend)->device->read_only)
			return true;
	return false;
}

int layout_remap_volume(struct layout *layout, const struct volume *volume, const struct spans *map,
			struct error *error)
{
	const struct container *container = volume->container;
	struct layout_container *entry = layout_find_container(layout, container->name);

	if (container->settings.read_only && !lies_on_read_only(volume->server, map) &&
	    !volume->options.settings.read_only)
		entry->read_only = true;
	return layout_set_map(entry, map, error);
}
