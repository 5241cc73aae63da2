/* Exports and their sessions, with clients known to be alive only after a probe, as over TCP. */
#include "daemon/export/fence.h"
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

static enum submission zero_block(struct client *client, uint64_t block)
{
	session_prepare(client->served.session, &client->write, REQUEST_ZERO, 0, block * BLOCK,
			BLOCK);
	client->write.done = written;
	return session_submit(&client->write);
}

struct served {
	struct lun *lun;
	struct exports *exports;
	struct export *export;
	struct client late, other;
};

static int serve(void **state)
{
	static struct served served;
	struct lun *lun = served.lun = lun_create(MODE_WRITETHROUGH);
	struct error error;

	assert_int_equal(exports_create(lun->rig->loop, 0, &served.exports, &error), 0);
	assert_int_equal(export_add(served.exports, lun->container, NULL, &served.export, &error),
			 0);
	open_client(&served.late, served.export);
	open_client(&served.other, served.export);
	*state = &served;
	return 0;
}

static int stop_serving(void **state)
{
	struct served *served = *state;

	rig_run_for(served->lun->rig, NS_PER_S);
	session_close(served->late.served.session);
	session_close(served->other.served.session);
	export_remove(served->export);
	exports_destroy(served->exports);
	rig_destroy(served->lun->rig);
	return 0;
}

/* The client may have died in the pause, long after it answered. */
static void a_probe_answered_before_a_pause_ended_vouches_for_nothing_later(void **state)
{
	struct served *served = *state;
	struct client *late = &served->late, *other = &served->other;
	struct task paused = {.run = ignore};

	assert_int_equal(zero_block(other, 0), SUBMISSION_STARTED);
	assert_int_equal(zero_block(late, 0), SUBMISSION_WAITS);

	export_pause_writes(served->export, &paused);
	answer_probe(late);
	assert_int_equal(session_submit(&late->write), SUBMISSION_WAITS);
	rig_run_for(served->lun->rig, NS_PER_S);
	export_resume_writes(served->export);
	assert_int_equal(zero_block(other, 0), SUBMISSION_STARTED);
	assert_int_equal(session_submit(&late->write), SUBMISSION_WAITS);

	answer_probe(late);
	assert_int_equal(session_submit(&late->write), SUBMISSION_STARTED);
}

static void a_change_waits_for_its_probe_however_many_others_pass(void **state)
{
	struct served *served = *state;
	struct client *late = &served->late;

	assert_int_equal(zero_block(&served->other, 0), SUBMISSION_STARTED);
	assert_int_equal(zero_block(late, 0), SUBMISSION_WAITS);
	for (int i = 0; i < 2 * FENCE_CHANGES; i++) {
		rig_run_for(served->lun->rig, NS_PER_S);
		assert_int_equal(zero_block(&served->other, 1), SUBMISSION_STARTED);
		assert_int_equal(session_submit(&late->write), SUBMISSION_WAITS);
	}
	answer_probe(late);
	assert_int_equal(session_submit(&late->write), SUBMISSION_STARTED);
}

static void a_hit_is_copied_out_without_credit(void **state)
{
	struct served *served = *state;
	struct session *session = served->other.served.session;
	uint8_t data[BLOCK];
	struct iovec whole = {data, sizeof(data)};

	assert_false(session_read_cached(session, 0, &whole, 1));
	each_block(served->lun, REQUEST_READ, 0, 1);
	assert_true(session_read_cached(session, 0, &whole, 1));
	assert_int_equal(exports_stats(served->exports).buffered_bytes, 0);
}

static void every_client_is_told_of_a_remap(void **state)
{
	struct served *served = *state;

	export_note_remap(served->export);
	assert_int_equal(served->late.told_size_bytes, served->lun->container->map.size_bytes);
	assert_int_equal(served->other.told_size_bytes, served->lun->container->map.size_bytes);
}

#define SERVED(test) cmocka_unit_test_setup_teardown(test, serve, stop_serving)

int main(void)
{
	const struct CMUnitTest tests[] = {
		SERVED(a_probe_answered_before_a_pause_ended_vouches_for_nothing_later),
		SERVED(a_change_waits_for_its_probe_however_many_others_pass),
		SERVED(a_hit_is_copied_out_without_credit),
		SERVED(every_client_is_told_of_a_remap),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
