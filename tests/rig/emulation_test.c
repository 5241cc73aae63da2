/* The emulated disk and SSD have the strengths and the limits of real ones. */
#include "tests/rig/load.h"
#include "tests/rig/setup.h"

static double per_second(const char *name, struct load load)
{
	struct model model = {.config.emulation = emulation_find(name)};

	model_start(&model);
	load_start(&load, &model);
	model_run(&model, 4 * NS_PER_S);

	double rate = (double)load.done / 4;

	load_stop(&load);
	model_stop(&model);
	return rate;
}

static void a_disk_gains_from_a_deep_queue(void **state)
{
	assert_about(per_second("hdd", (struct load){0}), 124, 0.05);
	assert_about(per_second("hdd", (struct load){.depth = 32}), 170, 0.1);
}

static void a_disk_starves_no_distant_command(void **state)
{
	struct model disk = {.config.emulation = emulation_find("hdd")};
	struct load stream = {.sequential = true, .depth = 8, .bytes = 64 * KIB};
	struct load distant = {.start_bytes = MODEL_BYTES / 2, .span_bytes = GIB};

	model_start(&disk);
	load_start(&stream, &disk);
	load_start(&distant, &disk);
	model_run(&disk, 4 * NS_PER_S);
	load_stop(&distant);
	load_stop(&stream);
	assert_in_range(distant.longest_ns, 100 * NS_PER_MS, 450 * NS_PER_MS);
	model_stop(&disk);
}

static void a_disk_has_read_ahead_when_its_head_has_left(void **state)
{
	struct model disk = {.config = {.emulation = emulation_find("hdd"), .latency_ns = 1}};
	const uint64_t offsets[] = {GIB, 9 * GIB, GIB + 128 * KIB, GIB + 512 * KIB};

	model_start(&disk);
	for (size_t i = 0; i < ARRAY_SIZE(offsets); i++) {
		struct load read = {.start_bytes = offsets[i], .span_bytes = 4 * KIB};

		load_start(&read, &disk);
		model_run(&disk, 1);
		load_stop(&read);
		assert_int_equal(read.longest_ns < NS_PER_MS, i == 2);
	}
	model_stop(&disk);
}

static void an_ssds_commands_share_its_rate(void **state)
{
	assert_about(per_second("ssd", (struct load){.depth = 32, .bytes = MIB}), 520, 0.02);
	assert_about(per_second("ssd", (struct load){.depth = 4}), 4 / 147.5e-6, 0.02);
}

static void a_sync_takes_time(void **state)
{
	struct load log = {.op = IO_WRITE, .sequential = true, .syncs = true};

	assert_about(per_second("hdd", log), 1 / 8.55e-3, 0.02);
	assert_about(per_second("ssd", log), 1 / 1.29e-3, 0.02);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_disk_gains_from_a_deep_queue),
		cmocka_unit_test(a_disk_starves_no_distant_command),
		cmocka_unit_test(a_disk_has_read_ahead_when_its_head_has_left),
		cmocka_unit_test(an_ssds_commands_share_its_rate),
		cmocka_unit_test(a_sync_takes_time),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
