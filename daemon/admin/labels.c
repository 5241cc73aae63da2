/*
 * Writes the layout to every labelled backend, side by side, once it is in the state file. So a
 * label is never ahead of that file, and one that is torn or left out costs nothing.
 */
#include <stdlib.h>
#include <string.h>

#include "daemon/admin/internal.h"
#include "util/log.h"

struct labelling {
	struct server *server;
	struct task *written;
	struct layout layout; /* A copy, for the helper thread. */
	struct job encode;
	struct buffer *buffer;
	size_t size_bytes;
	unsigned count, running;
	struct label_write {
		struct labelling *labelling;
		struct backend *backend;
		struct device_io io;
	} writes[];
};

/* Another failed sync would latch a disk again that its containers are trying to leave. */
static bool needs_label(const struct server *server, const struct backend *backend)
{
	const struct device *device = backend->device;
	const struct layout_backend *entry =
		layout_find_backend(&server->layout, device->config.name);

	return entry->labelled && backend->label_serial != server->layout.serial &&
	       device_reachable(device) && !device->lost_since_sync && !backend->label_unread &&
	       !device->read_only;
}

static void finish(struct labelling *labelling)
{
	loop_defer(&labelling->server->loop, labelling->written);
	buffer_put(labelling->buffer);
	layout_clear(&labelling->layout);
	free(labelling);
}

static void step_done(struct device_io *io, int err)
{
	struct label_write *write = container_of(io, struct label_write, io);
	struct labelling *labelling = write->labelling;
	struct backend *backend = write->backend;

	if (!err && io->io.op == IO_WRITE) {
		io->io = (struct io){.op = IO_SYNC, .origin = io->io.origin};
		device_submit(backend->device, io);
		return;
	}
	if (err)
		log_warning("cannot write the label of backend \"%s\": %s",
			    backend->device->config.name, strerror(-err));
	backend->label_serial = err ? 0 : labelling->layout.serial;
	backend->label_bytes = err ? 0 : labelling->size_bytes;
	if (!--labelling->running)
		finish(labelling);
}

static void encode(struct job *job)
{
	struct labelling *labelling = container_of(job, struct labelling, encode);
	const char *given = labelling->server->state_dir.path;
	char *absolute = realpath(given, NULL);

	labelling->size_bytes = label_encode(&labelling->layout, absolute ? absolute : given,
					     labelling->buffer->data);
	free(absolute);
}

static void give_up(struct labelling *labelling)
{
	log_warning("out of memory, so the backends' labels are not written");
	finish(labelling);
}

/* Zeroes cover what is left of the last label, or at first of anybody's signature. */
static void encoded(struct job *job)
{
	struct labelling *labelling = container_of(job, struct labelling, encode);

	if (!labelling->size_bytes) {
		give_up(labelling);
		return;
	}
	labelling->running = labelling->count;
	for (unsigned i = 0; i < labelling->count; i++) {
		struct label_write *write = &labelling->writes[i];
		size_t last_bytes = write->backend->label_bytes;

		write->io.io = (struct io){
			.op = IO_WRITE,
			.origin.purpose = IO_FOR_LABEL,
			.length_bytes = last_bytes ? max_u64(last_bytes, labelling->size_bytes)
						   : SPACE_LABEL_BYTES,
			.data = labelling->buffer->data,
			.buffer = labelling->buffer,
		};
		device_submit(write->backend->device, &write->io);
	}
}

void labels_write(struct server *server, struct task *written)
{
	struct error unused;
	unsigned count = 0;

	list_for_each (backend, &server->backends, struct backend, link)
		count += needs_label(server, backend);

	struct labelling *labelling =
		count ? calloc(1, sizeof(*labelling) + count * sizeof(labelling->writes[0])) : NULL;

	if (!labelling) {
		loop_defer(&server->loop, written);
		return;
	}
	labelling->server = server;
	labelling->written = written;
	labelling->encode = (struct job){.work = encode, .done = encoded};
	labelling->buffer = buffer_allocate(SPACE_LABEL_BYTES);
	list_for_each (backend, &server->backends, struct backend, link)
		if (needs_label(server, backend))
			labelling->writes[labelling->count++] =
				(struct label_write){labelling, backend, .io.done = step_done};
	layout_init(&labelling->layout);
	if (!labelling->buffer || layout_copy(&labelling->layout, &server->layout, &unused))
		give_up(labelling);
	else
		worker_submit(server->admin->committer.worker, &labelling->encode);
}

int verb_relabel(struct admin_command *command)
{
	command_end(command, 0);
	return 0;
}

static void refreshed(struct admin_command *command, int err)
{
	if (command->server->admin->relabel_again)
		labels_refresh(command->server->admin);
}

void labels_refresh(struct admin *admin)
{
	admin->relabel_again = list_linked(&admin->relabel.link);
	if (admin->relabel_again)
		return;
	admin->relabel = (struct admin_command){.verb = ADMIN_RELABEL, .done = refreshed};
	admin_submit(admin->server, &admin->relabel);
}
