/* The front end's half follows the steps that daemon/export/session.h lays down. */
#include "tests/rig/schedule/client.h"

#include <errno.h>
#include <string.h>

#include "daemon/export/session.h"

#define CLIENTS_PER_LUN 4
#define MAX_CACHED_READ_BYTES (16 * KIB)

struct client {
	struct export_client served; /* It is free while it has no session. */
	struct schedule *schedule;
	struct lun *lun;
	struct list queue;
	struct task advance;
	struct timer stall;
	const struct change *unconfirmed; /* It is known to have outlived those before this. */
	unsigned calls;			  /* Queued, running, or waiting to be collected. */
	bool hung_up;

	/* As over TCP: only a probe tells whether it is alive. */
	bool remote;
	bool seen_dead;
	uint64_t probed_mark, outlived_mark;
	struct timer probe;
};

/* A ticket on its way through a session. */
struct call {
	struct client *client; /* NULL if it is free. */
	struct ticket *ticket;
	struct list link;
	struct session_request request;
	bool prepared, reserved;
	size_t scratch_bytes;
	uint64_t hung_up; /* The tick at which its client did, if it was still queued; or 0. */
};

static struct client clients[RIG_LUNS * CLIENTS_PER_LUN];
static struct call calls[RIG_TICKETS];

static struct loop *loop_of(const struct client *client)
{
	return client->schedule->rig->loop;
}

static bool is_alive(struct export_client *served, uint64_t *mark)
{
	struct client *client = container_of(served, struct client, served);
	const struct oracle *oracle = &client->lun->oracle;

	if (client->remote) {
		*mark = client->outlived_mark;
		return !client->seen_dead;
	}
	if (!client->hung_up)
		client->unconfirmed = oracle->changes + oracle->count;
	return !client->hung_up;
}

static void probe_answered(struct timer *timer)
{
	struct client *client = container_of(timer, struct client, probe);

	client->seen_dead = client->hung_up;
	if (!client->hung_up)
		client->outlived_mark = client->probed_mark;
	loop_defer(loop_of(client), &client->advance);
}

static void probe(struct export_client *served)
{
	struct client *client = container_of(served, struct client, served);

	if (timer_armed(&client->probe))
		return;
	client->probed_mark = session_mark(served->session);
	loop_arm(loop_of(client), &client->probe, some_time_ns(client->schedule, 10 * NS_PER_US));
}

static void close_if_over(struct client *client)
{
	if (!client->served.session || !client->hung_up || client->calls)
		return;
	session_end(client->served.session);
	session_close(client->served.session);
	task_cancel(&client->advance);
	timer_cancel(&client->stall);
	timer_cancel(&client->probe);
}

static void release(struct call *call)
{
	list_remove(&call->link);
	if (call->prepared)
		session_release(&call->request);
	call->ticket->lun = NULL;
	call->client->calls--;
	call->client = NULL;
}

static void completed(struct session_request *request, int err)
{
	judge_end(container_of(request, struct call, request)->ticket, err);
}

static bool read_cached(struct call *call)
{
	static uint8_t data[MAX_CACHED_READ_BYTES];
	struct schedule *schedule = call->client->schedule;
	const struct request *asked = &call->ticket->request;

	if (asked->type != REQUEST_READ || asked->length_bytes > sizeof(data) ||
	    one_in(schedule, 2))
		return false;

	size_t cut = below(schedule, asked->length_bytes);
	struct iovec parts[] = {{data, cut}, {data + cut, asked->length_bytes - cut}};

	if (!session_read_cached(call->client->served.session, asked->offset_bytes, parts,
				 ARRAY_SIZE(parts)))
		return false;
	judge_begin(call->ticket, NULL);
	judge_end(call->ticket, 0);
	judge_data(call->ticket, 0, &(struct iovec){data, asked->length_bytes});
	return true;
}

/* Requests are small, so it takes large scratches to use the credit up. */
static void prepare(struct call *call)
{
	struct schedule *schedule = call->client->schedule;
	const struct request *asked = &call->ticket->request;

	session_prepare(call->client->served.session, &call->request, asked->type, asked->flags,
			asked->offset_bytes, asked->length_bytes);
	call->request.done = completed;
	call->prepared = true;
	call->reserved = !session_needs_buffer(&call->request);
	call->scratch_bytes = one_in(schedule, 20) ? below(schedule, 24 * MIB) : 0;
}

/* Only the fence has a reason to refuse, and only what may have been overtaken. */
static void check_refusal(const struct call *call)
{
	const struct client *client = call->client;
	const struct request *asked = &call->ticket->request;

	if (call->request.refusal->err != -EIO || !call->hung_up ||
	    !oracle_has_changed(&client->lun->oracle, client->unconfirmed, asked->offset_bytes,
				asked->length_bytes))
		rig_fail(client->schedule->rig, "a refusal for no reason: %s",
			 call->request.refusal->why);
	client->schedule->events[EVENT_FENCED]++;
}

static void note_started(struct call *call)
{
	struct schedule *schedule = call->client->schedule;
	struct ticket *ticket = call->ticket;

	list_remove(&call->link);
	if (ticket->change && writes_are_paused(ticket->lun))
		rig_fail(schedule->rig, "a change has started in a pause");
	if (ticket->change && call->hung_up) {
		oracle_backdate(ticket->change, call->hung_up);
		schedule->events[EVENT_LATE_CHANGE]++;
	}
}

/* False if it has to wait. */
static bool start(struct call *call)
{
	if (!call->prepared && read_cached(call)) {
		release(call);
		return true;
	}
	if (!call->prepared)
		prepare(call);
	call->reserved = call->reserved || session_reserve(&call->request, call->scratch_bytes);
	if (!call->reserved) {
		call->client->schedule->events[EVENT_NO_CREDIT]++;
		return false;
	}
	judge_begin(call->ticket, session_payload(&call->request));

	enum submission submission = session_submit(&call->request);

	if (submission == SUBMISSION_STARTED)
		note_started(call);
	else
		judge_withdraw(call->ticket);
	if (submission == SUBMISSION_REFUSED) {
		check_refusal(call);
		release(call);
	}
	return submission != SUBMISSION_WAITS;
}

static void advance(struct task *task)
{
	struct client *client = container_of(task, struct client, advance);

	list_for_each (call, &client->queue, struct call, link)
		if ((timer_armed(&client->stall) && !call->prepared) || !start(call))
			break;
	close_if_over(client);
}

static void stall_over(struct timer *timer)
{
	advance(&container_of(timer, struct client, stall)->advance);
}

static void connect_to(struct client *client, struct export *export, struct schedule *schedule,
		       struct lun *lun)
{
	static const struct client_ops ops = {.is_alive = is_alive, .probe = probe};

	*client = (struct client){
		.served = {.ops = &ops, .retry = &client->advance},
		.schedule = schedule,
		.lun = lun,
		.advance.run = advance,
		.stall.fire = stall_over,
		.unconfirmed = lun->oracle.changes + lun->oracle.count,
		.remote = one_in(schedule, 4),
		.probe.fire = probe_answered,
	};
	list_init(&client->queue);
	if (session_open(export, &client->served))
		rig_fail(schedule->rig, "out of memory");
}

struct client *some_client(struct schedule *schedule, struct lun *lun)
{
	struct client *client = &clients[(lun - schedule->rig->luns) * CLIENTS_PER_LUN +
					 below(schedule, CLIENTS_PER_LUN)];
	const char *name = plan_of(schedule, lun)->name;
	struct export *export = exports_find(schedule->server->exports, name, strlen(name));

	if (!client->served.session && export)
		connect_to(client, export, schedule, lun);
	return client->served.session && !client->hung_up ? client : NULL;
}

void client_send(struct client *client, enum request_type type, uint64_t offset_bytes,
		 uint64_t length_bytes, uint32_t flags)
{
	struct ticket *ticket =
		rig_take_ticket(client->lun, type, offset_bytes, length_bytes, flags);

	if (!ticket)
		return;

	struct call *call = &calls[ticket - client->schedule->rig->tickets];
	bool first = list_empty(&client->queue);

	*call = (struct call){.client = client, .ticket = ticket};
	list_append(&client->queue, &call->link);
	client->calls++;
	/* One that waits is left to the session's `retry`. */
	if (first)
		advance(&client->advance);
}

void client_stall(struct client *client, uint64_t ns)
{
	loop_arm(loop_of(client), &client->stall, ns);
}

void client_hang_up(struct client *client)
{
	trace("%s: client %td hangs up", client->lun->container->name, client - clients);
	client->hung_up = true;
	list_for_each (call, &client->queue, struct call, link)
		call->hung_up = oracle_tick(&client->lun->oracle);
	close_if_over(client);
}

void client_drop(struct client *client)
{
	session_end(client->served.session);
	list_for_each (call, &client->queue, struct call, link)
		release(call);
	client_hang_up(client);
}

static void collect(struct call *call)
{
	const struct ticket *ticket = call->ticket;
	const struct request *asked = &ticket->request;
	struct client *client = call->client;
	struct iovec iov;
	uint64_t done = 0;

	if (!ticket->err && asked->type == REQUEST_STATUS)
		judge_status(ticket, session_allocation(&call->request));
	while (!ticket->err && asked->type == REQUEST_READ && done < asked->length_bytes)
		done += judge_data(ticket, done,
				   session_data(&call->request, done, &iov, 1) ? &iov : NULL);
	release(call);
	close_if_over(client);
}

void clients_collect_some(struct schedule *schedule)
{
	for (struct call *call = calls; call < calls + RIG_TICKETS; call++)
		if (call->client && call->ticket->done && !one_in(schedule, 3))
			collect(call);
}

static bool uses(const struct client *client, const struct lun *lun)
{
	return client->served.session && (!lun || client->lun == lun);
}

void clients_leave(struct schedule *schedule, const struct lun *lun)
{
	struct rig *rig = schedule->rig;
	uint64_t deadline_ns = loop_now_ns(rig->loop) + PATIENCE_NS;

	for (size_t i = 0; i < ARRAY_SIZE(clients); i++)
		if (uses(&clients[i], lun) && !clients[i].hung_up)
			client_hang_up(&clients[i]);
	for (size_t i = 0; i < ARRAY_SIZE(clients); i++) {
		while (uses(&clients[i], lun)) {
			rig_run_for(rig, 10 * NS_PER_MS);
			clients_collect_some(schedule);
			if (loop_now_ns(rig->loop) > deadline_ns)
				rig_fail(rig, "a request never ended");
		}
	}
}
