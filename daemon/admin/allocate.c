/* Chooses the free space that a command takes, on backends that may be used for it. */
#include <string.h>

#include "daemon/admin/internal.h"
#include "daemon/layout/space.h"
#include "util/units.h"

static struct backend *only_backend_with_room(struct admin_command *command, uint64_t size_bytes)
{
	struct backend *found = NULL;

	list_for_each (backend, &command->server->backends, struct backend, link) {
		if (server_room_bytes(command->server, backend) < size_bytes)
			continue;
		if (found) {
			(void)command_misused(
				command, "several backends have room; choose one with --backend");
			return NULL;
		}
		found = backend;
	}
	if (!found)
		error_format(&command->message,
			     "no backend has %s of free space; add one with ancrctl add-backend",
			     format_size(size_bytes).text);
	return found;
}

static int check_usable(struct admin_command *command, const struct backend *backend, bool consent)
{
	const struct device *device = backend->device;
	const char *name = device->config.name;
	const char *owner = server_whole_owner(command->server, name);
	const char *reason = server_reserved_for(command->server, backend);

	/* One that has merely failed before gets another chance. */
	if (device_state(device) == DEVICE_MISSING || device_state(device) == DEVICE_RECONNECTING ||
	    device_latched(device))
		return command_fail(command, -EIO, "backend \"%s\" cannot be used: %s", name,
				    device_fault(device));
	if (device->read_only)
		return command_fail(command, -EROFS, "backend \"%s\" is read-only", name);

	bool for_tier = command->verb == ADMIN_ADD_TIER;

	/* It is a backend only for as long as --tier is given. */
	if (name_is_tier_backend(name) && !for_tier)
		return command_fail(command, -EPERM, "backend \"%s\" %s", name, reason);

	/* A container may take back what was its own, and so may a tier. */
	bool own = for_tier ? !owner && (!*backend->contents.text || backend->contents.is_tier) &&
				      !backend->label_unread
			    : owner && command->verb != ADMIN_CREATE &&
				      command->verb != ADMIN_SNAPSHOT &&
				      !strcmp(owner, command->name);

	if (!reason || consent || own)
		return 0;
	return command_fail(command, -EPERM,
			    "backend \"%s\" %s, so it has no free space; to overwrite what no "
			    "container uses of it, give %s --yes",
			    name, reason, for_tier ? "add-tier" : "create, move or snapshot");
}

int command_allocate(struct admin_command *command, uint64_t size_bytes, const struct spans *before,
		     bool consent, struct spans *taken)
{
	const struct layout *layout = &command->server->layout;
	const char *name = command->backend;

	if (!name && before->count)
		name = before->items[before->count - 1].backend;

	struct backend *backend =
		name ? command_backend(command, name) : only_backend_with_room(command, size_bytes);

	if (!backend)
		return -ENOENT;

	const struct layout_backend *entry =
		layout_find_backend(layout, backend->device->config.name);
	int err = check_usable(command, backend, consent);

	err = err ? err
		  : space_allocate(layout, entry, size_bytes, before, taken, &command->message);
	if (!err && consent)
		backend->label_unread = false;
	for (unsigned i = 0; !err && i < taken->count; i++) {
		if (taken->items[i].offset_bytes)
			continue;
		backend->label_serial = backend->label_bytes = 0;
		if (entry->labelled && layout_stores_on(layout, entry->name))
			error_format(
				&command->warning,
				"backend \"%s\" is too full to keep its label, so only %s/" STATE_FILE
				" says that it holds containers; back that up",
				entry->name, command->server->state_dir.path);
	}
	return err;
}

/* What it can give, in whole blocks, if its label is to stay. */
static uint64_t share_bytes(const struct layout *layout, const struct backend *backend)
{
	const struct layout_backend *entry =
		layout_find_backend(layout, device_name(backend->device));
	uint64_t bytes = space_unused_bytes(layout, entry);

	if (space_first_used(layout, entry->name) >= SPACE_LABEL_BYTES)
		bytes -= min_u64(bytes, SPACE_LABEL_BYTES);
	return align_down(bytes, SPACE_ALIGNMENT_BYTES);
}

static int check_backends(struct admin_command *command, uint64_t size_bytes, bool consent)
{
	uint64_t room_bytes = 0;

	for (unsigned i = 0; i < command->backend_count; i++) {
		const struct backend *backend = command_backend(command, command->backends[i]);
		int err = backend ? check_usable(command, backend, consent) : -ENOENT;

		for (unsigned before = 0; !err && before < i; before++)
			if (!strcmp(command->backends[before], command->backends[i]))
				err = command_misused(command, "backend \"%s\" is named twice",
						      command->backends[i]);
		if (err)
			return err;
		room_bytes += min_u64(share_bytes(&command->server->layout, backend),
				      size_bytes - room_bytes);
	}
	if (room_bytes == size_bytes)
		return 0;
	return command_fail(command, -ENOSPC,
			    "those backends have too little free space beside their labels: %s, "
			    "where %s is needed",
			    format_size(room_bytes).text, format_size(size_bytes).text);
}

int command_allocate_across(struct admin_command *command, uint64_t size_bytes, bool consent,
			    struct spans *taken)
{
	int err = check_backends(command, size_bytes, consent);

	for (unsigned i = 0; !err && i < command->backend_count; i++) {
		const struct backend *backend = command_backend(command, command->backends[i]);
		uint64_t bytes = min_u64(share_bytes(&command->server->layout, backend),
					 size_bytes - spans_bytes(taken));
		struct spans part = {0};

		command->backend = command->backends[i];
		err = bytes ? command_allocate(command, bytes, taken, consent, &part) : 0;
		err = err ? err : spans_extend(taken, &part, &command->message);
		spans_clear(&part);
	}
	return err;
}
