/*
 * All clients are polled after each change, so that one which hangs up later is known to have
 * outlived it. That costs a system call for each client, so in a long burst changes share a poll.
 */
#include "daemon/export/internal.h"

#define CHEAP_SEARCH_CHANGES 32
#define FORGET_CHANGES (FENCE_CHANGES / 4) /* At a time. */
#define POLL_PAUSE_NS (250 * NS_PER_US)	   /* For each client. */
#define POLL_BURST_NS (20 * NS_PER_MS)	   /* Of pauses that can be saved up. */

static bool overlap(struct fence_range a, struct fence_range b)
{
	return a.offset_bytes < b.end_bytes && b.offset_bytes < a.end_bytes;
}

static struct fence_range span(struct fence_range a, struct fence_range b)
{
	if (!a.end_bytes)
		return b;
	return (struct fence_range){min_u64(a.offset_bytes, b.offset_bytes),
				    max_u64(a.end_bytes, b.end_bytes)};
}

/* How many have been logged since its client was last known to be alive. */
static uint64_t unconfirmed_changes(const struct session *session)
{
	return session->export->fence.count - session->fence.alive_at_mark;
}

uint64_t session_mark(const struct session *session)
{
	return unconfirmed_changes(session) ? session->export->fence.count : 0;
}

static bool check_alive(struct session *session)
{
	struct fence_session *own = &session->fence;
	uint64_t mark = own->checked_at_mark = session->export->fence.count;

	if (!session->client->ops->is_alive(session->client, &mark))
		return false;
	own->proven_at_mark = max_u64(own->proven_at_mark, mark);
	if (mark >= own->alive_at_mark) {
		own->alive_at_mark = mark;
		own->forgotten = (struct fence_range){0};
	}
	return true;
}

void session_confirm_alive(struct session *session)
{
	if (unconfirmed_changes(session))
		check_alive(session);
}

static void poll_clients(struct timer *timer)
{
	struct export *export = container_of(timer, struct export, fence.poll);
	uint64_t now_ns = loop_now_ns(export->exports->loop);

	timer_cancel(timer);
	if (export->fence.next_poll_ns + POLL_BURST_NS < now_ns)
		export->fence.next_poll_ns = now_ns - POLL_BURST_NS;
	list_for_each (client, &export->clients, struct export_client, link) {
		export->fence.next_poll_ns += POLL_PAUSE_NS;
		session_confirm_alive(client->session);
	}
}

static void poll_clients_soon(struct export *export)
{
	struct fence *fence = &export->fence;
	uint64_t now_ns = loop_now_ns(export->exports->loop);

	fence->poll.fire = poll_clients;
	if (now_ns >= fence->next_poll_ns)
		poll_clients(&fence->poll);
	else if (!timer_armed(&fence->poll))
		loop_arm(export->exports->loop, &fence->poll, fence->next_poll_ns - now_ns);
}

/* Makes room in the log. */
static void forget_oldest(const struct fence *fence, struct session *session)
{
	struct fence_session *own = &session->fence;

	while (unconfirmed_changes(session) > FENCE_CHANGES - FORGET_CHANGES) {
		const struct fence_change *old =
			&fence->latest[own->alive_at_mark++ % FENCE_CHANGES];

		if (old->by != session)
			own->forgotten = span(own->forgotten, old->range);
	}
}

static void log_change(struct session *by, struct fence_range range)
{
	struct export *export = by->export;
	struct fence *fence = &export->fence;

	if (!unconfirmed_changes(by))
		by->fence.checked_at_mark = ++by->fence.alive_at_mark;
	fence->latest[fence->count++ % FENCE_CHANGES] = (struct fence_change){by, range};
	if (fence->count % FORGET_CHANGES == 0)
		list_for_each (client, &export->clients, struct export_client, link)
			forget_oldest(fence, client->session);
}

static bool may_be_overtaken(const struct session *session, struct fence_range range)
{
	const struct fence *fence = &session->export->fence;

	for (uint64_t i = session->fence.alive_at_mark; i < fence->count; i++) {
		const struct fence_change *other = &fence->latest[i % FENCE_CHANGES];

		if (overlap(other->range, range) && other->by != session)
			return true;
	}
	return overlap(session->fence.forgotten, range);
}

/* Changes since the wait began do not prolong it, or a busy writer could starve this one. */
static bool has_waited_enough(const struct fence_session *own)
{
	return own->waiting_since_mark && own->proven_at_mark >= own->waiting_since_mark;
}

enum fence_verdict fence_judge(struct session *session, uint64_t offset_bytes,
			       uint64_t length_bytes)
{
	struct export *export = session->export;
	struct fence_session *own = &session->fence;
	struct fence_range range = {offset_bytes, offset_bytes + length_bytes};
	bool alone = export->clients.next == export->clients.prev;

	if (export->fence.count - own->checked_at_mark > CHEAP_SEARCH_CHANGES)
		check_alive(session);
	if (may_be_overtaken(session, range)) {
		if (!check_alive(session))
			return FENCE_REFUSE;
		if (!has_waited_enough(own) && may_be_overtaken(session, range)) {
			if (!own->waiting_since_mark)
				own->waiting_since_mark = export->fence.count;
			session->client->ops->probe(session->client);
			return FENCE_WAIT;
		}
	}
	own->waiting_since_mark = 0;
	if (!alone)
		log_change(session, range);
	if (!alone || unconfirmed_changes(session))
		poll_clients_soon(export);
	return FENCE_ADMIT;
}

void fence_restart_wait(struct session *session)
{
	session->fence.waiting_since_mark = 0;
}

void fence_join(struct session *session)
{
	session->fence = (struct fence_session){.alive_at_mark = session->export->fence.count};
}
