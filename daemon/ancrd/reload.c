/* The steps of a reload in their order, and those that concern the whole plan. */
#include "daemon/ancrd/reload.h"

#include <stdlib.h>
#include <string.h>

#include "daemon/admin/tuning.h"
#include "daemon/ancrd/endpoints.h"
#include "daemon/ancrd/latecomers.h"
#include "daemon/ancrd/lifecycle.h"
#include "daemon/nbd/credentials.h"

#define POLL_NS (2 * NS_PER_MS)

static void read_on_thread(struct job *job)
{
	struct reload *reload = container_of(job, struct reload, read);
	const struct config *running = &reload->server->config;
	struct config *config = &reload->plan.config;

	if (config_load(config, running->argc, running->argv, reload->error) != CONFIG_READY) {
		reload->err = -EINVAL;
		return;
	}

	struct nbd_tls_settings tls = endpoints_tls(&config->settings);

	reload->err = server_check_settings(&reload->plan, reload->error);
	if (!reload->err)
		reload->err = credentials_load(&tls, &reload->credentials, reload->error);
}

static void was_read(struct job *job)
{
	struct reload *reload = container_of(job, struct reload, read);

	loop_defer(&reload->server->loop, &reload->resume);
}

static int read_files(struct reload *reload)
{
	if (!reload->reads_file || reload->worker)
		return 0;
	reload->worker = worker_create(&reload->server->loop);
	if (!reload->worker)
		return error_set(reload->error, -EAGAIN, "cannot start a thread: %m");
	reload->read = (struct job){.work = read_on_thread, .done = was_read};
	worker_submit(reload->worker, &reload->read);
	return RELOAD_WAIT;
}

/* With the state file as the next start would find it, and the settings that only that reads. */
static int merge(struct reload *reload)
{
	struct server *plan = &reload->plan;
	int err = layout_copy(&plan->layout, &reload->server->layout, reload->error);

	if (err || !reload->reads_file)
		return err;

	char *text = state_encode(&plan->layout);
	struct layout stored;

	plan->config.settings = reload->server->config.settings;
	plan->config.settings.accept_backends = plan->config.as_read.accept_backends;
	layout_init(&stored);
	err = text ? state_decode(text, strlen(text), &stored, reload->error)
		   : error_set(reload->error, -ENOMEM, "out of memory");
	err = err ? err : layout_merge(&reload->merged, &plan->config, &stored, reload->error);
	if (!err)
		layout_follow_merge(&plan->layout, &reload->merged);
	layout_clear(&stored);
	free(text);
	return err;
}

static int check_cache(struct reload *reload)
{
	if (!reload->reads_file)
		return 0;

	struct server_settings settings = server_configured_settings(&reload->plan);

	settings.block_bytes = reload->server->config.settings.block_bytes;
	return tuning_check(reload->command, &settings);
}

/* Only a move that is given up can have changed the layout since the plan copied it. */
static int edit(struct commit *commit, struct layout *layout, struct error *error)
{
	struct reload *reload = container_of(commit, struct reload, commit);
	struct layout *planned = &reload->plan.layout;

	list_for_each (entry, &layout->containers, struct layout_container, link) {
		struct layout_container *copy = layout_find_container(planned, entry->name);

		if (copy->target.count && !entry->target.count) {
			spans_clear(&copy->target);
			copy->move = entry->move;
			/* The plan may have a new map in the file, or a backend that has grown. */
			copy->stored =
				entry->stored ||
				!layout_has_configured_map(planned, &reload->plan.config, copy);
		}
	}
	planned->serial = max_u64(planned->serial, layout->serial);
	layout_clear(layout);
	return layout_copy(layout, planned, error);
}

static void committed(struct commit *commit, int err)
{
	struct reload *reload = container_of(commit, struct reload, commit);

	reload->err = err;
	reload->resume.run(&reload->resume);
}

/* New TLS files need no state directory that works. A new volume's dirty flag must be synced. */
static int store(struct reload *reload)
{
	if (reload->commit.done)
		return 0;
	server_pass_overruled(&reload->plan);

	char *before = state_encode(&reload->server->layout);
	char *after = state_encode(&reload->plan.layout);

	reload->commit = (struct commit){edit, committed, .error = reload->error,
					 .unstored = !reload->adds_volumes && before && after &&
						     !strcmp(before, after)};
	free(after);
	free(before);
	commit_submit(reload->server->admin, &reload->commit);
	return RELOAD_WAIT;
}

static int (*const steps[])(struct reload *reload) = {
	read_files,
	merge,
	check_cache,
	reload_plan_backends,
	reload_plan_containers,
	reload_open_backends,
	reload_await_openers,
	reload_await_reopening,
	reload_take_backends,
	reload_fit_containers,
	reload_survey_backends,
	reload_prepare_backends,
	reload_prepare_containers,
	store,
	/* From here on clients see it. */
	reload_switch_backends,
	reload_switch_containers,
	reload_grow_containers,
	reload_switch_settings,
};

static void finish(struct reload *reload)
{
	struct admin_command *command = reload->command;

	if (reload->err && reload_drop_containers(reload) == RELOAD_WAIT)
		return;
	reload_drop_backends(reload);
	if (reload->err) {
		command->wrong_usage = reload->err == -EINVAL;
		if (reload->reads_file && steps[reload->step] != reload_switch_settings &&
		    !reload->commit.in_doubt)
			error_prefix(reload->error, "nothing was reloaded");
		command_end(command, reload->err);
	}
	latecomers_watch(reload->server->latecomers);
	probe_clear(&reload->probe);
	credentials_put(reload->credentials);
	worker_destroy(reload->worker);
	layout_clear(&reload->merged);
	layout_clear(&reload->plan.layout);
	if (reload->reads_file)
		config_destroy(&reload->plan.config);
	free(reload);
}

static void resume(struct task *task)
{
	struct reload *reload = container_of(task, struct reload, resume);

	while (!reload->err && reload->step < ARRAY_SIZE(steps)) {
		int result = steps[reload->step](reload);

		if (result == RELOAD_POLL && reload->server->admin->stopping)
			result = error_set(reload->error, -ESHUTDOWN, "the server is stopping");
		if (result == RELOAD_POLL)
			loop_arm(&reload->server->loop, &reload->poll, POLL_NS);
		if (result > 0)
			return;
		reload->err = result;
		reload->step += !result;
	}
	finish(reload);
}

static void poll_again(struct timer *timer)
{
	resume(&container_of(timer, struct reload, poll)->resume);
}

int reload_begin(struct admin_command *command)
{
	struct server *server = command->server;

	if (command->verb == ADMIN_RELOAD && !server->config.argc)
		return command_fail(command, -ENOTSUP, "the server has no command line to read");

	struct reload *reload = calloc(1, sizeof(*reload));

	if (!reload)
		return command_fail(command, -ENOMEM, "out of memory");
	reload->command = command;
	reload->server = server;
	reload->error = &command->message;
	reload->reads_file = command->verb == ADMIN_RELOAD;
	reload->resume.run = resume;
	reload->poll.fire = poll_again;
	layout_init(&reload->merged);
	list_init(reload->surveyed = &reload->backends);
	list_init(&reload->growths);
	server_init(&reload->plan);
	reload->plan.state_dir = server->state_dir;
	reload->plan.admin = server->admin;
	if (!reload->reads_file)
		reload->plan.config = server->config; /* Borrowed, and only to look things up. */
	resume(&reload->resume);
	return 0;
}
