/* `add-backend`, and the end of a backend that is no longer wanted. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "daemon/admin/internal.h"
#include "util/log.h"
#include "util/text.h"
#include "util/units.h"

struct retirement {
	struct admin *admin;
	struct backend *backend;
	struct task *closed;
	struct task stopped;
	struct job close;
};

static void close_device(struct job *job)
{
	device_close(container_of(job, struct retirement, close)->backend->device);
}

static void device_closed(struct job *job)
{
	struct retirement *retirement = container_of(job, struct retirement, close);

	if (retirement->closed)
		loop_defer(&retirement->admin->server->loop, retirement->closed);
	admin_release(retirement->admin);
	free(retirement->backend);
	free(retirement);
}

static void device_stopped(struct task *task)
{
	struct retirement *retirement = container_of(task, struct retirement, stopped);

	worker_submit(retirement->admin->server->worker, &retirement->close);
}

void backend_retire(struct admin *admin, struct backend *backend, struct task *closed)
{
	struct retirement *retirement = malloc(sizeof(*retirement));

	losses_forget_backend(backend);
	if (!retirement) {
		log_warning("out of memory, so %s stays open", backend->device->config.source);
		if (closed)
			loop_defer(&admin->server->loop, closed);
		return;
	}
	*retirement = (struct retirement){admin, backend, closed, .stopped.run = device_stopped,
					  .close = {.work = close_device, .done = device_closed}};
	admin_hold(admin);
	if (backend->device->loop)
		device_stop(backend->device, &retirement->stopped);
	else
		device_stopped(&retirement->stopped);
}

struct addition {
	struct admin_command *command;
	struct layout_backend entry;
	struct device_config config;
	struct backend *backend;
	struct job open;
	struct probe probe;
	struct task step;
	struct commit commit;
	int err;
};

static void finish(struct task *task)
{
	struct addition *addition = container_of(task, struct addition, step);

	command_end(addition->command, addition->err);
	free(addition);
}

static void fail(struct addition *addition, int err)
{
	addition->err = err;
	addition->step.run = finish;
	if (addition->backend->device) {
		backend_retire(addition->command->server->admin, addition->backend,
			       &addition->step);
	} else {
		free(addition->backend);
		finish(&addition->step);
	}
}

static void committed(struct commit *commit, int err)
{
	struct addition *addition = container_of(commit, struct addition, commit);
	struct admin_command *command = addition->command;

	if (err) {
		fail(addition, err);
		return;
	}
	server_add_backend(addition->backend);
	error_format(&command->message, "Added backend \"%s\" with %s free%s.", command->name,
		     format_size(server_free_bytes(command->server, addition->backend)).text,
		     command_lasting(command));
	finish(&addition->step);
}

static int edit(struct commit *commit, struct layout *layout, struct error *error)
{
	struct addition *addition = container_of(commit, struct addition, commit);
	struct layout_backend *entry = layout_add_backend(layout, addition->entry.name, error);

	if (!entry)
		return -ENOMEM;
	memcpy(entry->source, addition->entry.source, sizeof(entry->source));
	layout_identify(entry, addition->backend->device);
	entry->live = true;
	entry->pooled = *addition->backend->contents.text; /* Given up with --yes. */
	return 0;
}

static void probed(struct task *task)
{
	struct addition *addition = container_of(task, struct addition, step);
	struct admin_command *command = addition->command;
	const char *contents = addition->backend->contents.text;

	addition->backend->contents = addition->probe.contents;
	probe_clear(&addition->probe);
	if (*contents && !command->yes) {
		fail(addition,
		     command_fail(
			     command, -EPERM,
			     "%s %s, which new containers would overwrite; add --yes to give it up",
			     command->source, contents));
		return;
	}
	if (losses_watch_backend(addition->backend, &command->message)) {
		fail(addition, -EIO);
		return;
	}
	addition->commit = (struct commit){edit, committed, .error = &command->message};
	commit_submit(command->server->admin, &addition->commit);
}

static int refuse_twin(struct admin_command *command, const struct device *device)
{
	const struct backend *twin = server_find_twin(command->server, command->source, device);

	return twin ? command_fail(command, -EEXIST, "%s is already in use as backend \"%s\"",
				   command->source, twin->device->config.name)
		    : 0;
}

/* Storage whose bytes are containers' already, although no open backend is its twin. */
static int refuse_own(struct admin_command *command, const struct device *device)
{
	const struct layout_backend *known = layout_find_storage(&command->server->layout, device);

	if (known)
		return command_fail(
			command, -EEXIST,
			"%s is backend \"%s\", which was missing when the server started; give it "
			"this path in its [backend] section and restart, or remove it first",
			command->source, known->name);
	if (exports_include(command->server->exports, device->identity))
		return command_fail(command, -ELOOP, "%s is a container of this server",
				    command->source);
	return 0;
}

static void open_device(struct job *job)
{
	struct addition *addition = container_of(job, struct addition, open);

	addition->err = device_open(&addition->config, &addition->backend->device,
				    &addition->command->message);
}

static void opened(struct job *job)
{
	struct addition *addition = container_of(job, struct addition, open);
	struct admin_command *command = addition->command;
	struct device *device = addition->backend->device;
	int err = addition->err ? addition->err : refuse_twin(command, device);

	if (!err)
		err = refuse_own(command, device);
	if (!err && !device->size_bytes)
		err = command_fail(command, -EINVAL, "%s is empty; give it a size first",
				   command->source);
	if (!err)
		err = device_start(device, &command->server->loop, &command->message);
	if (err) {
		fail(addition, err);
		return;
	}
	addition->step.run = probed;
	probe_device(&addition->probe, command->server, device, &addition->step);
}

static int check_addition(struct admin_command *command)
{
	const char *source = command->source;
	unsigned count = 0;

	if (command_check_name(command))
		return -EINVAL;
	if (!source || strlen(source) >= PATH_MAX || !text_is_printable(source) ||
	    (source_is_path(source) && *source != '/'))
		return command_misused(command,
				       "the source must be an absolute path, an NBD URI or "
				       "rbd:POOL/IMAGE, in printable UTF-8");
	if (server_find_backend(command->server, command->name))
		return command_fail(command, -EEXIST, "backend \"%s\" already exists",
				    command->name);
	list_for_each (backend, &command->server->backends, struct backend, link)
		count++;
	if (count >= CONFIG_MAX_BACKENDS)
		return command_fail(command, -E2BIG, "there can be at most %d backends",
				    CONFIG_MAX_BACKENDS);
	return refuse_twin(command, NULL);
}

int verb_add_backend(struct admin_command *command)
{
	int err = check_addition(command);

	if (err)
		return err;

	struct addition *addition = calloc(1, sizeof(*addition));
	struct backend *backend = calloc(1, sizeof(*backend));

	if (!addition || !backend) {
		free(addition);
		free(backend);
		return command_fail(command, -ENOMEM, "out of memory");
	}
	backend->server = command->server;
	backend->origin = ORIGIN_LIVE;
	addition->command = command;
	addition->backend = backend;
	snprintf(addition->entry.name, sizeof(addition->entry.name), "%s", command->name);
	snprintf(addition->entry.source, sizeof(addition->entry.source), "%s", command->source);
	addition->config = server_device_config(command->server, &addition->entry);
	addition->open = (struct job){.work = open_device, .done = opened};
	worker_submit(command->server->worker, &addition->open);
	return 0;
}
