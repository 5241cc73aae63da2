/* `add-backend`. The storage is opened and probed before the layout is stored. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "daemon/admin/internal.h"
#include "daemon/server/opening.h"
#include "daemon/server/tiering.h"
#include "util/text.h"
#include "util/units.h"

/* A backend that was missing at the start. Its path may lead somewhere by now. */
struct absentee {
	struct list link;
	char name[NAME_BYTES];
	char source[PATH_MAX];
	struct file_id source_id;
};

struct addition {
	struct admin *admin;
	struct admin_command *command; /* NULL once it has timed out. */
	struct backend_config options; /* Its strings are the command's, or the configuration's. */
	struct opening opening;
	struct list absentees;
	struct backend *backend;
	struct worker *worker;
	struct job open;
	struct timer patience;
	struct probe probe;
	struct task step;
	struct commit commit;
	int err;
};

static void addition_free(struct addition *addition)
{
	list_for_each (absentee, &addition->absentees, struct absentee, link)
		free(absentee);
	worker_destroy(addition->worker);
	free(addition);
}

static void finish(struct task *task)
{
	struct addition *addition = container_of(task, struct addition, step);

	if (addition->command)
		command_end(addition->command, addition->err);
	addition_free(addition);
}

static void fail(struct addition *addition, int err)
{
	addition->err = err;
	addition->step.run = finish;
	if (addition->backend->device) {
		backend_retire(addition->admin, addition->backend, &addition->step);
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
	tiering_join(addition->backend);
	error_format(&command->message, "Added backend \"%s\" with %s free%s.", command->name,
		     format_size(server_free_bytes(command->server, addition->backend)).text,
		     command_lasting(command));
	finish(&addition->step);
}

static int edit(struct commit *commit, struct layout *layout, struct error *error)
{
	struct addition *addition = container_of(commit, struct addition, commit);
	struct layout_backend *entry =
		layout_add_backend(layout, addition->opening.entry.name, error);

	if (!entry)
		return -ENOMEM;
	memcpy(entry->source, addition->opening.entry.source, sizeof(entry->source));
	layout_identify(entry, addition->backend->device);
	entry->live = true;
	entry->pooled = *addition->backend->contents.text; /* Given up with --yes. */
	return command_save_settings(addition->command, SCOPE_BACKEND, layout);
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

static int refuse_twin(struct admin_command *command, const char *twin)
{
	return command_fail(command, -EEXIST, "%s is already in use as backend \"%s\"",
			    command->source, twin);
}

static int check_opening(const struct addition *addition)
{
	struct admin_command *command = addition->command;
	const struct opening *opening = &addition->opening;
	const struct backend *twin = opening_find_twin(opening, command->server);

	if (twin)
		return refuse_twin(command, twin->device->config.name);
	list_for_each (absentee, &addition->absentees, struct absentee, link)
		if (source_ids_match(absentee->source_id, opening->source_id))
			return refuse_twin(command, absentee->name);
	if (opening->err)
		command->message = opening->error;
	return opening->err;
}

/* Storage whose bytes are containers' already, although no open backend is its twin. */
static int refuse_own(struct admin_command *command, const struct device *device)
{
	const struct layout_backend *known = layout_find_storage(&command->server->layout, device);

	if (known)
		return command_fail(
			command, -EEXIST,
			"%s is backend \"%s\", which was missing when the server started; give it "
			"this path in its [backend] section and reload, or remove it first",
			command->source, known->name);
	if (exports_include(command->server->exports, device->identity))
		return command_fail(command, -ELOOP, "%s is a container of this server",
				    command->source);
	return 0;
}

static void open_device(struct job *job)
{
	struct addition *addition = container_of(job, struct addition, open);

	opening_run(&addition->opening);
	list_for_each (absentee, &addition->absentees, struct absentee, link)
		absentee->source_id = source_id_of(absentee->source);
}

/* Other changes of the layout wait for this one. */
static void give_up(struct timer *timer)
{
	struct addition *addition = container_of(timer, struct addition, patience);
	struct admin_command *command = addition->command;

	addition->command = NULL;
	addition->admin->hung_additions++;
	command_end(command, opening_blame_silence(&addition->opening, &command->message));
}

static void opened(struct job *job)
{
	struct addition *addition = container_of(job, struct addition, open);
	struct admin_command *command = addition->command;
	struct device *device = addition->backend->device = addition->opening.device;
	int err = command ? check_opening(addition) : -ETIMEDOUT;

	timer_cancel(&addition->patience);
	addition->admin->hung_additions -= !command;
	addition->backend->source_id = addition->opening.source_id;
	if (!err)
		err = refuse_own(command, device);
	if (!err && !device->size_bytes)
		err = command_fail(command, -EINVAL, "%s is empty; give it a size first",
				   command->source);
	if (!err)
		err = tiering_start_backend(addition->backend, &addition->options,
					    &command->message);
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
	unsigned count = command->server->admin->hung_additions;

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
	list_for_each (backend, &command->server->backends, struct backend, link) {
		if (!strcmp(source, backend->device->config.source))
			return refuse_twin(command, backend->device->config.name);
		count++;
	}
	if (count >= CONFIG_MAX_BACKENDS)
		return command_fail(command, -E2BIG, "there can be at most %d backends",
				    CONFIG_MAX_BACKENDS);
	return 0;
}

static int take_options(struct admin_command *command, struct backend_config *options)
{
	*options = server_backend_options(command->server, command->name);
	options->device.name = command->name;
	options->device.source = command->source;

	int err = command_apply_settings(command, SCOPE_BACKEND,
					 &(struct setting_target){.backend = options});

	if (!err && command->assignment_count)
		err = config_check_backend(options, &command->message);
	command->wrong_usage = err;
	return err;
}

static bool list_absentees(struct addition *addition)
{
	list_for_each (backend, &addition->admin->server->backends, struct backend, link) {
		const struct device_config *config = &backend->device->config;

		if (device_state(backend->device) != DEVICE_MISSING || backend->silent)
			continue;

		struct absentee *absentee = malloc(sizeof(*absentee));

		if (!absentee)
			return false;
		snprintf(absentee->name, sizeof(absentee->name), "%s", config->name);
		snprintf(absentee->source, sizeof(absentee->source), "%s", config->source);
		list_append(&addition->absentees, &absentee->link);
	}
	return true;
}

int verb_add_backend(struct admin_command *command)
{
	struct backend_config options;
	int err = check_addition(command);

	err = err ? err : take_options(command, &options);
	if (err)
		return err;

	struct server *server = command->server;
	struct addition *addition = malloc(sizeof(*addition));
	struct layout_backend entry = {0};

	if (!addition)
		return command_fail(command, -ENOMEM, "out of memory");
	*addition = (struct addition){server->admin,
				      command,
				      options,
				      .backend = malloc(sizeof(struct backend)),
				      .worker = worker_create(&server->loop),
				      .open = {.work = open_device, .done = opened},
				      .patience.fire = give_up};
	list_init(&addition->absentees);
	if (!addition->backend || !addition->worker || !list_absentees(addition)) {
		err = command_fail(command, -ENOMEM, "cannot open %s: %m", command->source);
		free(addition->backend);
		addition_free(addition);
		return err;
	}
	*addition->backend = (struct backend){.server = server, .origin = ORIGIN_LIVE};
	snprintf(entry.name, sizeof(entry.name), "%s", command->name);
	snprintf(entry.source, sizeof(entry.source), "%s", command->source);
	opening_init(&addition->opening, server, &entry, &options);
	worker_submit(addition->worker, &addition->open);
	loop_arm(&server->loop, &addition->patience, opening_patience_ns(&addition->opening));
	return 0;
}
