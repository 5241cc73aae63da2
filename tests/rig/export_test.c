/* Exports and their sessions, with clients known to be alive only after a probe, as over TCP. */
#include "daemon/export/session.h"
#include "tests/rig/setup.h"

struct client {
	struct export_client served;
	struct task retry;
	struct session_request write;
	uint64_t outlived_mark;
	uint64_t told_size_bytes;
};

static bool is_alive(struct export_client *served, uint64_t *mark)
{
	*mark = container_of(served, struct client, served)->outlived_mark;
	return true;
}

static void probe(struct export_client *served)
{
}

static void resized(struct export_client *served, uint64_t size_bytes)
{
	container_of(served, struct client, served)->told_size_bytes = size_bytes;
}

static void ignore(struct task *task)
{
}

static void written(struct session_request *request, int err)
{
	assert_int_equal(err, 0);
	session_release(request);
}

static void open_client(struct client *client, struct export *export)
{
	static const struct client_ops ops = {
		.is_alive = is_alive, .probe = probe, .resized = resized};

	*client = (struct client){.served = {.ops = &ops, .retry = &client->retry},
				  .retry.run = ignore};
	assert_int_equal(session_open(export, &client->served), 0);
}

static void answer_probe(struct client *client)
{
	client->outlived_mark = session_mark(client->served.session);
}

static enum submission zero_first_block(struct client *client)
{
	session_prepare(client->served.session, &client->write, REQUEST_ZERO, 0, 0, BLOCK);
	client->write.done = written;
	return session_submit(&client->write);
}

/* The client may have died in the pause, long after it answered. */
static void a_probe_answered_before_a_pause_ended_vouches_for_nothing_later(void **state)
{
	struct lun *lun = lun_create(MODE_WRITETHROUGH);
	struct task paused = {.run = ignore};
	struct client late, other;
	struct exports *exports;
	struct export *export;
	struct error error;

	assert_int_equal(exports_create(lun->rig->loop, 0, &exports, &error), 0);
	assert_int_equal(export_add(exports, lun->container, NULL, &export, &error), 0);
	open_client(&late, export);
	open_client(&other, export);
	assert_int_equal(zero_first_block(&other), SUBMISSION_STARTED);
	assert_int_equal(zero_first_block(&late), SUBMISSION_WAITS);

	export_pause_writes(export, &paused);
	answer_probe(&late);
	assert_int_equal(session_submit(&late.write), SUBMISSION_WAITS);
	rig_run_for(lun->rig, NS_PER_S);
	export_resume_writes(export);
	assert_int_equal(zero_first_block(&other), SUBMISSION_STARTED);
	assert_int_equal(session_submit(&late.write), SUBMISSION_WAITS);

	answer_probe(&late);
	assert_int_equal(session_submit(&late.write), SUBMISSION_STARTED);
	rig_run_for(lun->rig, NS_PER_S);
	session_close(late.served.session);
	session_close(other.served.session);
	export_remove(export);
	exports_destroy(exports);
	rig_destroy(lun->rig);
}

static void a_hit_takes_no_credit_and_a_client_is_told_of_a_remap(void **state)
{
	struct lun *lun = lun_create(MODE_WRITETHROUGH);
	uint8_t data[BLOCK];
	struct iovec whole = {data, sizeof(data)};
	struct client client;
	struct exports *exports;
	struct export *export;
	struct error error;

	assert_int_equal(exports_create(lun->rig->loop, 0, &exports, &error), 0);
	assert_int_equal(export_add(exports, lun->container, NULL, &export, &error), 0);
	open_client(&client, export);
	assert_false(session_read_cached(client.served.session, 0, &whole, 1));
	each_block(lun, REQUEST_READ, 0, 1);
	assert_true(session_read_cached(client.served.session, 0, &whole, 1));
	assert_int_equal(exports_stats(exports).buffered_bytes, 0);

	export_note_remap(export);
	assert_int_equal(client.told_size_bytes, lun->container->map.size_bytes);
	session_close(client.served.session);
	export_remove(export);
	exports_destroy(exports);
	rig_destroy(lun->rig);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_probe_answered_before_a_pause_ended_vouches_for_nothing_later),
		cmocka_unit_test(a_hit_takes_no_credit_and_a_client_is_told_of_a_remap),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
