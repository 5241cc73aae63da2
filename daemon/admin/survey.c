/*
 * At the start, looks at each backend whose first bytes no container has, and checks its label
 * against the state. Nothing is written.
 *
 * A probe takes megabytes, so they take turns. But first all backends are asked for a page at once.
 * Silent ones so time out side by side, and then fail their probes without a wait.
 */
#include <stdlib.h>
#include <string.h>

#include "daemon/admin/internal.h"
#include "util/log.h"

/* A signature inside a container is that container's own. */
static bool worth_probing(const struct server *server, const struct device *device)
{
	return server_can_read(device) && device->size_bytes &&
	       space_first_used(&server->layout, device->config.name);
}

static bool same_places(const struct spans *a, const struct spans *b)
{
	for (unsigned i = 0; a->count == b->count && i < a->count; i++)
		if (a->items[i].offset_bytes != b->items[i].offset_bytes ||
		    a->items[i].length_bytes != b->items[i].length_bytes)
			return false;
	return a->count == b->count;
}

/* The label may know it by a new name. */
static const struct layout_container *own_container(const struct layout *layout,
						    const struct label *label, const char *name)
{
	return layout_find_container(
		layout, overrides_name_in_file(&label->layout.overrides, SCOPE_CONTAINER, name));
}

/* A container of the configuration whose map the label knows to be out of date. */
static const char *misplaced_container(const struct layout *layout, const struct label *label)
{
	list_for_each (known, &label->layout.containers, struct layout_container, link) {
		const struct layout_container *own = own_container(layout, label, known->name);

		if (own && !own->stored && !same_places(&own->map, &known->map))
			return own->name;
	}
	list_for_each (deleted, &label->layout.deleted_containers.all, struct tombstone, link) {
		const struct layout_container *own = own_container(layout, label, deleted->name);

		if (own && !own->stored)
			return own->name;
	}
	return NULL;
}

/* The label is of another state directory, or of a later state than ours. */
static int heed_label(struct server *server, struct backend *backend, struct layout_backend *entry,
		      const struct label *label, struct error *error)
{
	struct layout *layout = &server->layout;
	bool outdated = label->layout.id == layout->id;
	bool contested = outdated || layout_stores_on(layout, entry->name);
	bool claims = label_claims(label, backend->device);
	const char *misplaced = claims ? misplaced_container(layout, label) : NULL;
	bool accepted = server_accepts_backend(server, entry->name);

	if (contested && !accepted)
		return error_set(
			error, -ESTALE,
			"its label %s %s, so the state in %s may not know where its containers "
			"lie; check --state-dir, or restore " STATE_FILE " from the label as "
			"ancrd(8) says; to overwrite the label, start once with --accept-backend %s",
			outdated ? "is of a later state of" : "is that of the state directory",
			label->state_dir, server->state_dir.path, entry->name);
	if (misplaced && !accepted)
		return error_set(
			error, -ESTALE,
			"its label says that ancrctl has moved, resized or deleted container \"%s\", so "
			"the configuration's map is out of date; start with --state-dir %s, or "
			"if that is another container, with --accept-backend %s",
			misplaced, label->state_dir, entry->name);
	if (contested)
		server_overrule(server, &label->layout);
	entry->pooled = contested;
	entry->labelled = contested && space_first_used(layout, entry->name) >= SPACE_LABEL_BYTES;
	if (claims && !contested)
		log_warning("backend \"%s\" %s, which are not served; check --state-dir",
			    entry->name, backend->contents.text);
	return 0;
}

/* Whoever has removed the label may have put data there that has no signature. */
static void give_up_label(struct layout *layout, struct layout_backend *entry,
			  const struct contents *contents)
{
	log_warning("backend \"%s\" has lost its label%s%s", entry->name,
		    *contents->text ? ", and " : "", contents->text);
	entry->labelled = false;
	entry->pooled = !*contents->text && layout_stores_on(layout, entry->name);
}

static int judge(struct server *server, struct backend *backend, const struct probe *probe,
		 struct error *error)
{
	struct layout *layout = &server->layout;
	struct layout_backend *entry = layout_find_backend(layout, backend->device->config.name);
	const struct label *label = &probe->label;
	bool torn = probe->label_err == -EBADMSG && !*probe->signature.text;

	backend->contents = probe->contents;
	if (!probe->label_err) {
		if (label->layout.id != layout->id || label->layout.serial > layout->serial)
			return heed_label(server, backend, entry, label, error);
		backend->label_serial = label->layout.serial;
		backend->label_bytes = label->size_bytes;
	} else if (entry->labelled && probe->label_err == -EIO) {
		backend->label_unread = true;
	} else if (entry->labelled && !torn) {
		give_up_label(layout, entry, &backend->contents);
	}
	return 0;
}

int survey_judge(struct server *server, struct backend *backend, const struct probe *probe,
		 struct error *error)
{
	int err = judge(server, backend, probe, error);

	if (err)
		server_blame_backend(server, backend->device->config.name, error);
	return err;
}

/* Without a state directory no space is handed out, but a map may be outdated. */
bool survey_prepare(const struct server *server, const struct backend *backend, struct probe *probe)
{
	probe->only_if_labelled =
		!server->state_dir.path &&
		layout_find_backend(&server->layout, backend->device->config.name)->user_count;
	return worth_probing(server, backend->device);
}

static void probe_next(struct survey *survey)
{
	struct server *server = survey->server;

	while (!survey->err && (survey->cursor = survey->cursor->next) != &server->backends) {
		struct backend *backend = container_of(survey->cursor, struct backend, link);

		if (survey_prepare(server, backend, &survey->probe)) {
			probe_device(&survey->probe, server, backend->device, &survey->step);
			return;
		}
	}
	probe_clear(&survey->probe);
	loop_defer(&server->loop, survey->surveyed);
}

static void probed(struct task *task)
{
	struct survey *survey = container_of(task, struct survey, step);
	struct backend *backend = container_of(survey->cursor, struct backend, link);

	survey->err = survey_judge(survey->server, backend, &survey->probe, &survey->error);
	backend->device->stats = (struct device_stats){0}; /* They count from when we serve. */
	probe_next(survey);
}

struct knock {
	struct survey *survey;
	struct device_io io;
};

static void count_answer(struct survey *survey)
{
	if (--survey->knocking)
		return;
	free(survey->knocks);
	probe_next(survey);
}

static void answered(struct device_io *io, int err)
{
	buffer_put(io->io.buffer);
	count_answer(container_of(io, struct knock, io)->survey);
}

static void knock_on(struct survey *survey, struct device *device, struct knock *knock)
{
	struct buffer *buffer = buffer_allocate(BUFFER_PAGE_BYTES);

	if (!buffer)
		return;
	knock->survey = survey;
	knock->io.done = answered;
	knock->io.io = (struct io){
		.op = IO_READ,
		.origin.purpose = IO_FOR_LABEL,
		.length_bytes = min_u64(BUFFER_PAGE_BYTES, device->size_bytes),
		.data = buffer->data,
		.buffer = buffer,
	};
	survey->knocking++;
	device_submit(device, &knock->io);
}

void admin_survey(struct server *server, struct task *surveyed)
{
	struct survey *survey = &server->admin->survey;
	unsigned count = 0;

	*survey = (struct survey){server, &server->backends, surveyed, .step.run = probed,
				  .knocking = 1};
	list_for_each (backend, &server->backends, struct backend, link)
		count += worth_probing(server, backend->device);
	survey->knocks = count > 1 ? calloc(count, sizeof(struct knock)) : NULL;
	list_for_each (backend, &server->backends, struct backend, link)
		if (survey->knocks && worth_probing(server, backend->device))
			knock_on(survey, backend->device, &survey->knocks[--count]);
	count_answer(survey);
}

int admin_survey_outcome(const struct server *server, struct error *error)
{
	*error = server->admin->survey.error;
	return server->admin->survey.err;
}
