/*
 * The target is on record, which reserves it; the cache copies and mirrors; and then one commit
 * makes the target the container's map. Until that commit is durable both copies are kept whole and
 * the source is in charge, so after a crash the move simply starts again.
 *
 * The commit runs as a command, so that the source is not handed out while it is still written to.
 */
#include "daemon/admin/relocation.h"

#include <stdio.h>
#include <stdlib.h>

#include "util/log.h"
#include "util/units.h"

/* Beyond this it is the disk that has failed, and not some sectors of it. */
#define MAX_UNREADABLE_RUN_BYTES (16 * MIB)

struct relocation *relocation_create(struct admin *admin, struct volume *volume,
				     struct move_options options)
{
	struct relocation *relocation = malloc(sizeof(*relocation));

	if (relocation) {
		*relocation = (struct relocation){admin, volume, .options = options};
		admin_hold(admin);
	}
	return relocation;
}

void relocation_free(struct relocation *relocation)
{
	relocation->volume->relocation = NULL;
	admin_release(relocation->admin);
	map_clear(&relocation->old_copy.map);
	spans_clear(&relocation->target);
	free(relocation);
}

static int forget_target(struct commit *commit, struct layout *layout, struct error *error)
{
	struct relocation *relocation = relocation_of(commit, commit);
	struct layout_container *entry = relocation_entry(layout, relocation);

	(void)error;
	spans_clear(&entry->target);
	entry->move = (struct move_options){0};
	entry->stored =
		entry->read_only ||
		!layout_has_configured_map(layout, &relocation->admin->server->config, entry);
	return 0;
}

static void target_forgotten(struct commit *commit, int err)
{
	struct relocation *relocation = relocation_of(commit, commit);
	struct move_report *report = &relocation->volume->move;
	const char *name = relocation->volume->container->name;
	struct admin_command *command = relocation->command;
	struct error outcome;

	report->phase = relocation->outcome;
	if (err)
		error_format(
			&outcome,
			"the move of container \"%s\" has stopped, but will resume at the next "
			"start: %s",
			name, relocation->store_error.message);
	else if (report->phase == MOVE_FAILED)
		error_format(&outcome,
			     "container \"%s\" could not move, and stays where it was: %s", name,
			     report->failure.message);
	else
		error_format(&outcome, "Cancelled the move of container \"%s\".", name);
	log_info("%s", outcome.message);
	labels_refresh(relocation->admin);
	if (command) {
		command->message = outcome;
		command_end(command, err || report->phase == MOVE_FAILED ? -EIO : 0);
	}
	relocation_free(relocation);
}

static void abandon(struct relocation *relocation)
{
	relocation->commit =
		(struct commit){forget_target, target_forgotten, .error = &relocation->store_error};
	commit_submit(relocation->admin, &relocation->commit);
}

static void left_target(struct move *move)
{
	struct relocation *relocation = relocation_of(move, move);

	if (relocation->admin->stopping && !relocation->command)
		relocation_free(relocation);
	else
		abandon(relocation);
}

static void explain(struct relocation *relocation, int err)
{
	struct volume *volume = relocation->volume;
	const struct device *target =
		server_find_backend(relocation->admin->server, volume->move.backend)->device;

	if (device_state(target) == DEVICE_OK)
		explain_request_error(volume->container, err, &volume->move.failure);
	else
		error_format(&volume->move.failure, "backend \"%s\" is in the state %s: %s",
			     target->config.name, device_state_name(device_state(target)),
			     device_fault(target));
}

static void stay(struct relocation *relocation, int err)
{
	relocation->copying = false;
	relocation->outcome = relocation->command ? MOVE_CANCELLED : MOVE_FAILED;
	if (!*relocation->volume->move.failure.message)
		explain(relocation, err);
	relocation->move.finished = left_target;
	move_finish(&relocation->move, false);
}

static void log_skipped(struct relocation *relocation)
{
	struct byte_range *skipped = &relocation->skipped;
	struct move_report *report = &relocation->volume->move;

	if (!skipped->length_bytes)
		return;
	log_warning(
		"container \"%s\": %ju bytes at offset %ju cannot be read, and its new copy has "
		"zeroes there",
		relocation->volume->container->name, (uintmax_t)skipped->length_bytes,
		(uintmax_t)skipped->offset_bytes);
	if (report->unreadable_count < MOVE_LISTED_RANGES)
		report->unreadable[report->unreadable_count++] = *skipped;
	*skipped = (struct byte_range){0};
}

static bool skips(struct move *move, uint64_t offset_bytes, uint64_t length_bytes)
{
	struct relocation *relocation = relocation_of(move, move);
	struct byte_range *skipped = &relocation->skipped;
	struct move_report *report = &relocation->volume->move;
	const struct device *device = map_extent_at(&move->container->map, offset_bytes)->device;

	if (!relocation->options.skips_unreadable) {
		error_format(
			&report->failure,
			"backend \"%s\" cannot read the sector at offset %ju of the container; "
			"--skip-unreadable puts zeroes in place of such sectors",
			device->config.name, (uintmax_t)offset_bytes);
		return false;
	}
	if (skipped->offset_bytes + skipped->length_bytes != offset_bytes) {
		log_skipped(relocation);
		skipped->offset_bytes = offset_bytes;
	}
	skipped->length_bytes += length_bytes;
	report->unreadable_bytes += length_bytes;
	if (skipped->length_bytes < min_u64(MAX_UNREADABLE_RUN_BYTES, move->target.size_bytes))
		return true;
	error_format(
		&report->failure,
		"backend \"%s\" cannot read %s in a row, so it has failed as a whole; mend it, or "
		"rescue it with ddrescue",
		device->config.name, format_size(skipped->length_bytes).text);
	return false;
}

static void old_copy_examined(struct task *task)
{
	command_end(&relocation_of(task, step)->ending, 0);
}

static void switched(struct move *move)
{
	struct relocation *relocation = relocation_of(move, move);
	struct old_copy *copy = &relocation->old_copy;

	export_note_remap(relocation->volume->export);
	/* A sector that was skipped may have been read since. */
	if (relocation->volume->move.unreadable_bytes)
		container_invalidate(move->container);
	relocation->step.run = old_copy_examined;
	copy->server = relocation->admin->server;
	copy->wipes = relocation->options.wipes;
	copy->outcome = &relocation->volume->move.old_copy;
	copy->done = &relocation->step;
	old_copy_examine(copy);
}

static int switch_map(struct commit *commit, struct layout *layout, struct error *error)
{
	struct relocation *relocation = relocation_of(commit, commit);

	return layout_remap_volume(layout, relocation->volume, &relocation->target, error);
}

static void map_stored(struct commit *commit, int err)
{
	struct relocation *relocation = relocation_of(commit, commit);

	if (err) {
		relocation->volume->move.failure = relocation->store_error;
		command_end(&relocation->ending, err);
		return;
	}
	relocation->move.finished = switched;
	move_finish(&relocation->move, true);
}

int verb_end_move(struct admin_command *command)
{
	struct relocation *relocation = relocation_of(command, ending);
	struct server *server = command->server;
	int err = server_build_map(server, &relocation_entry(&server->layout, relocation)->map,
				   &relocation->old_copy.map, &relocation->store_error);

	err = err ? err : move_seal(&relocation->move);
	if (err)
		return err;
	relocation->copying = false;
	relocation->commit =
		(struct commit){switch_map, map_stored, .error = &relocation->store_error};
	commit_submit(relocation->admin, &relocation->commit);
	return 0;
}

static void ended(struct admin_command *command, int err)
{
	struct relocation *relocation = relocation_of(command, ending);
	struct volume *volume = relocation->volume;

	if (relocation->commit.in_doubt) {
		admin_release(
			relocation
				->admin); /* Both copies get the last flush: see moves_finish(). */
	} else if (err) {
		stay(relocation, err);
	} else {
		volume->move.phase = MOVE_DONE;
		log_info("container \"%s\" has moved to backend \"%s\"", volume->container->name,
			 volume->move.backend);
		if (*volume->move.old_copy.message)
			log_info("%s", volume->move.old_copy.message);
		relocation_free(relocation);
	}
}

void moves_finish(struct admin *admin)
{
	list_for_each (volume, &admin->server->volumes, struct volume, link) {
		if (volume->relocation) {
			admin_hold(admin);
			stay(volume->relocation, -ESHUTDOWN);
		}
	}
}

static void copied(struct move *move, int err)
{
	struct relocation *relocation = relocation_of(move, move);

	log_skipped(relocation);
	relocation->ending = (struct admin_command){.verb = ADMIN_END_MOVE, .done = ended};
	if (err)
		stay(relocation, err);
	else
		admin_submit(relocation->admin->server, &relocation->ending);
}

void relocation_start(struct relocation *relocation)
{
	struct volume *volume = relocation->volume;
	struct move_report *report = &volume->move;
	struct move *move = &relocation->move;
	struct admin_command *command = relocation->command;

	move->rate_bytes_per_s = relocation->options.rate_bytes_per_s;
	*report = (struct move_report){MOVE_RUNNING, .rate_bytes_per_s = move->rate_bytes_per_s};
	snprintf(report->backend, sizeof(report->backend), "%s",
		 relocation->target.items[0].backend);
	volume->relocation = relocation;
	move->container = volume->container;
	move->skips = skips;
	move->copied = copied;
	if (server_build_map(relocation->admin->server, &relocation->target, &move->target,
			     &report->failure) ||
	    move_start(move, &report->failure)) {
		relocation->outcome = MOVE_FAILED;
		abandon(relocation);
		return;
	}
	relocation->copying = true;
	relocation->command = NULL;
	if (command)
		command_succeed(command, "Moving container \"%s\" (%s) to backend \"%s\".",
				command->name, format_size(volume->container->map.size_bytes).text,
				report->backend);
	if (relocation->admin->stopping)
		move_fail(move, -ECANCELED);
}
