/* Takes requests to the cache and back, with the judge looking on. */
#include "tests/rig/judge.h"

static void request_done(struct request *request, int err)
{
	judge_end(container_of(request, struct ticket, request), err);
}

struct ticket *rig_take_ticket(struct lun *lun, enum request_type type, uint64_t offset_bytes,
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
	return ticket;
}

struct ticket *rig_submit(struct lun *lun, enum request_type type, uint64_t offset_bytes,
			  uint64_t length_bytes, uint32_t flags)
{
	struct ticket *ticket = rig_take_ticket(lun, type, offset_bytes, length_bytes, flags);

	if (!ticket)
		return NULL;

	struct request *request = &ticket->request;

	if (request_buffer_bytes(request))
		request->buffer = buffer_get(&lun->rig->buffers, request_buffer_bytes(request));
	judge_begin(ticket, request->buffer ? request_payload(request) : NULL);
	request_submit(request);
	return ticket;
}

static void check_answer(const struct ticket *ticket)
{
	const struct request *request = &ticket->request;
	struct iovec iov;
	uint64_t done = 0;

	if (request->type == REQUEST_STATUS)
		judge_status(ticket, request_allocation(request));
	while (request->type == REQUEST_READ && done < request->length_bytes)
		done += judge_data(ticket, done,
				   request_data(request, done, &iov, 1) ? &iov : NULL);
}

int rig_collect(struct ticket *ticket)
{
	struct rig *rig = ticket->lun->rig;
	uint64_t deadline_ns = loop_now_ns(rig->loop) + PATIENCE_NS;

	while (!ticket->done) {
		loop_turn(rig->loop);
		if (loop_now_ns(rig->loop) > deadline_ns)
			rig_fail(rig, "a request never ended at offset %ju",
				 (uintmax_t)ticket->request.offset_bytes);
	}
	if (!ticket->err)
		check_answer(ticket);
	request_release(&ticket->request);
	buffer_put(ticket->request.buffer);
	ticket->lun = NULL;
	return ticket->err;
}
