/*
 * The `trace` command streams clients' reads and writes, one line each. The server writes no file
 * and never waits for the reader: a request that finds the buffer full is counted and left out.
 */
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "daemon/cache/request.h"
#include "daemon/control/commands.h"
#include "daemon/control/session.h"

#define MAX_TRACES 4
#define BUFFER_BYTES (4 * MIB)
#define BATCH_BYTES (32 * KIB)
#define BATCH_NS (50 * NS_PER_MS)
#define LINE_BYTES 96

struct trace {
	struct control_session *session;
	struct cache_observer observer;
	struct stream stream;
	uint64_t started_ns;
	uint64_t sent, dropped;
	struct task legend_due; /* Many changes at once share a legend. */

	/* Lines go in batches, to spare a system call for each turn of the loop. */
	struct timer batch_due;
	uint64_t batch_requests;
	size_t batch_length;
	char batch[BATCH_BYTES];
};

static void send_batch(struct trace *trace)
{
	timer_cancel(&trace->batch_due);
	if (!trace->batch_requests)
		return;
	if (control_session_send(trace->session, trace->batch, trace->batch_length, BUFFER_BYTES))
		trace->sent += trace->batch_requests;
	else
		trace->dropped += trace->batch_requests;
	trace->batch_requests = 0;
	trace->batch_length = 0;
}

static void batch_due(struct timer *timer)
{
	send_batch(container_of(timer, struct trace, batch_due));
}

static json_t *container_to_json(const struct container *container)
{
	const struct map *map = &container->map;
	double latency_ns = 0;

	for (uint32_t i = 0; i < map->count; i++)
		latency_ns += (double)device_latency_ns(map->extents[i].device) *
			      (double)map->extents[i].length_bytes / (double)map->size_bytes;
	return json_pack("{si so so}", "number", container->id, "name", json_text(container->name),
			 "read_latency_us", json_microseconds((uint64_t)latency_ns));
}

/* Says what the numbers mean from here on. It may use a little more room than requests do. */
static bool send_legend(struct trace *trace)
{
	const struct cache *cache = trace->session->control->server->cache;
	json_t *containers = json_array();

	list_for_each (container, &cache->containers, struct container, link)
		containers = json_with_item(containers, container_to_json(container));

	char *line = call_format_line(json_pack(
		"{sI sI so}", "block_bytes", (json_int_t)cache->config.block_bytes, "cache_bytes",
		(json_int_t)cache->config.size_bytes, "containers", containers));
	bool sent =
		line && control_session_send(trace->session, line, strlen(line), 2 * BUFFER_BYTES);

	free(line);
	return sent;
}

static void renew_legend(struct task *task)
{
	struct trace *trace = container_of(task, struct trace, legend_due);

	task_cancel(task);
	send_batch(trace);
	if (!send_legend(trace))
		control_session_drop(trace->session);
}

static void changed(struct cache_observer *observer)
{
	struct trace *trace = container_of(observer, struct trace, observer);

	loop_defer(&trace->session->control->server->loop, &trace->legend_due);
}

static void record(struct cache_observer *observer, const struct request *request)
{
	struct trace *trace = container_of(observer, struct trace, observer);
	struct loop *loop = request->container->cache->loop;

	if (!request->length_bytes)
		return;
	if (list_linked(&trace->legend_due.link))
		renew_legend(&trace->legend_due);
	if (!trace->batch_requests++)
		loop_arm(loop, &trace->batch_due, BATCH_NS);
	trace->batch_length +=
		(size_t)snprintf(trace->batch + trace->batch_length, LINE_BYTES,
				 "[\"%c\",%" PRIu32 ",%" PRIu64 ",%" PRIu64 ",%" PRIu64 "]\n",
				 request->type == REQUEST_READ ? 'R' : 'W', request->container->id,
				 request->offset_bytes, request->length_bytes,
				 (loop_now_ns(loop) - trace->started_ns) / NS_PER_US);
	if (BATCH_BYTES - trace->batch_length < LINE_BYTES)
		send_batch(trace);
}

static void finish(struct stream *stream)
{
	struct trace *trace = container_of(stream, struct trace, stream);
	struct control *control = trace->session->control;

	send_batch(trace);
	task_cancel(&trace->legend_due);
	list_remove(&trace->observer.link);
	control->traces--;
	call_reply(&trace->session->call,
		   json_pack("{sI sI so}", "requests", (json_int_t)trace->sent, "dropped",
			     (json_int_t)trace->dropped, "elapsed_us",
			     json_microseconds(loop_now_ns(&control->server->loop) -
					       trace->started_ns)));
	free(trace);
}

void control_trace(struct call *call)
{
	struct control_session *session = call_session(call);

	if (!call_unpack(call, "{}"))
		return;
	if (session->control->traces == MAX_TRACES) {
		call_fail(call, "%d traces are being recorded already; end one first", MAX_TRACES);
		return;
	}

	struct trace *trace = calloc(1, sizeof(*trace));

	if (!trace) {
		call_reply(call, NULL);
		return;
	}
	trace->session = session;
	trace->observer = (struct cache_observer){.request = record, .changed = changed};
	trace->stream.interrupt = finish;
	trace->started_ns = loop_now_ns(&call->server->loop);
	trace->batch_due.fire = batch_due;
	trace->legend_due.run = renew_legend;
	session->stream = &trace->stream;
	session->control->traces++;
	list_append(&call->server->cache->observers, &trace->observer.link);
	renew_legend(&trace->legend_due);
}
