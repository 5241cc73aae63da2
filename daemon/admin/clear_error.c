/* `clear-error`. A backend and a container may share the name, and then it means both. */
#include "daemon/admin/internal.h"

/* Each returns what to tell the user, or "" if there was no error. */
static const char *clear_backend(struct backend *backend)
{
	bool latched = device_latched(backend->device), taken = device_taken(backend->device);

	if (latched || taken)
		moves_distrust(backend->server->admin, backend->device->config.name);
	losses_accept_backend(backend);
	if (taken)
		return " The backend will be opened again. Writes that had not reached it are discarded.";
	return latched ? " Writes that the backend had not synced may be lost." : "";
}

static const char *clear_volume(struct volume *volume)
{
	if (!volume->crashed)
		return "";
	losses_accept_volume(volume);
	return " Writes to the container that were not flushed before the crash may be lost.";
}

int verb_clear_error(struct admin_command *command)
{
	struct backend *backend = server_find_backend(command->server, command->name);
	struct volume *volume = server_find_volume(command->server, command->name);

	if (!backend && !volume)
		return command_fail(command, -ENOENT,
				    "there is no backend or container \"%s\"; see ancrctl list",
				    command->name);

	const char *of_backend = backend ? clear_backend(backend) : "";
	const char *of_volume = volume ? clear_volume(volume) : "";
	const struct device *latched =
		volume ? map_find_device(&volume->container->map, device_latched) : NULL;

	if (latched)
		error_format(&command->warning,
			     "its flushes fail until the error of backend \"%s\" is cleared",
			     latched->config.name);
	if (*of_backend || *of_volume)
		command_succeed(command, "Cleared the error of %s \"%s\".%s%s",
				*of_backend ? "backend" : "container", command->name, of_backend,
				of_volume);
	else
		command_succeed(command, "%s \"%s\" has no error to clear.",
				backend ? "Backend" : "Container", command->name);
	return 0;
}
