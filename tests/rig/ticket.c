/* Takes requests to the cache and back, with the judge looking on. */
#include "tests/rig/judge.h"

static void request_done(struct request *request, int err)
{
	judge_end(container_of(request, struct ticket, request), err);
}

struct ticket *rig_submit(struct lun *lun, enum request_type type, uint64_t offset_bytes,
			  uint64_t length_bytes, uint32_t flags)
{
	struct rig *rig = lun->rig;
	struct ticket *ticket = rig->tickets;

	while (ticket->lun)
		if (++ticket == rig->tickets + RIG_TICKETS)
			return NULL;
	*ticket = (struct ticket){
		.lun = lun,
		.request = {lun->container, type, flags, offset_bytes, length_bytes,
			    .done = request_done},
	};
	if (request_buffer_bytes(&ticket->request))
		ticket->request.buffer =
			buffer_get(&rig->buffers, request_buffer_bytes(&ticket->request));
	judge_begin(ticket);
	request_submit(&ticket->request);
	return ticket;
}

int rig_collect(struct ticket *ticket)
{
	struct rig *rig = ticket->lun->rig;
	uint64_t deadline_ns = loop_now_ns(rig->loop) + PATIENCE_NS;

	while (!ticket->done) {
		loop_turn(rig->loop);
		if (loop_now_ns(rig->loop) > deadline_ns)
			rig_fail(rig, "a request never ended", ticket->request.offset_bytes);
	}
	judge_answer(ticket);
	request_release(&ticket->request);
	buffer_put(ticket->request.buffer);
	ticket->lun = NULL;
	return ticket->err;
}
