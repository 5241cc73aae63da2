/* What a device learns of the cost of a read, and what the learning costs. */
#include "blkmap/base_device.h"
#include "tests/rig/load.h"
#include "tests/rig/setup.h"

static const struct load loads[] = {
	{.depth = 1},	      {.depth = 128},
	{.sequential = true}, {.sequential = true, .bytes = MIB, .depth = 2},
	{.bytes = 4 * MIB},   {.bytes = 4 * MIB, .depth = 8},
};

static const struct read_cost *cost_of(const struct model *model)
{
	return device_read_cost(model->device);
}

static void a_disks_wait_is_the_same_after_any_load(void **state)
{
	for (size_t i = 0; i < ARRAY_SIZE(loads); i++) {
		struct model disk = {.config.emulation = emulation_find("hdd")};

		model_start(&disk);
		model_serve(&disk, loads[i], 5 * NS_PER_S);
		assert_true(series_is_known(&disk.device->estimate.far));
		assert_about(cost_of(&disk)->wait_ns, 8e6, 0.125);
		model_serve(&disk, (struct load){.op = IO_WRITE, .syncs = true, .depth = 4},
			    NS_PER_S);
		assert_about(cost_of(&disk)->wait_ns, 8e6, 0.125);
		model_stop(&disk);
	}
}

static void a_remotes_wait_is_the_same_after_any_load(void **state)
{
	for (size_t i = 0; i < 2 * ARRAY_SIZE(loads); i++) {
		struct model remote = {.service_ns = 5 * NS_PER_MS, .threads = i % 2 * 4};

		model_start(&remote);
		model_serve(&remote, loads[i / 2], 2 * NS_PER_S);
		assert_about(cost_of(&remote)->wait_ns, 5e6, 0.01);
		assert_about(cost_of(&remote)->near_wait_ns, 5e6, 0.01);
		model_stop(&remote);
	}
}

static void even_a_hole_in_a_file_has_a_wait(void **state)
{
	struct model file = {.service_ns = NS_PER_US};

	model_start(&file);
	model_serve(&file, loads[0], 10 * NS_PER_MS);
	assert_int_equal((uint64_t)cost_of(&file)->wait_ns, NS_PER_US);
	model_stop(&file);
}

static void a_disk_is_found_to_read_ahead_and_its_rate_is_learnt(void **state)
{
	struct model disk = {.config.emulation = emulation_find("hdd")};

	model_start(&disk);
	disk.device->estimate.guessed_ns_per_byte = 1;
	model_serve(&disk, (struct load){.sequential = true, .bytes = MIB}, 2 * NS_PER_S);
	assert_in_range((uint64_t)cost_of(&disk)->near_wait_ns, 1, NS_PER_MS);
	assert_about(NS_PER_S / cost_of(&disk)->ns_per_byte, 180.0 * MIB, 0.1);
	model_stop(&disk);
}

static void a_lasting_change_is_followed_under_any_load(void **state)
{
	for (size_t i = 0; i < ARRAY_SIZE(loads); i++) {
		struct model remote = {0};
		struct load load = loads[i];

		model_start(&remote);
		load_start(&load, &remote);
		for (int phase = 0; phase < 3; phase++) {
			remote.service_ns = phase == 1 ? 5 * NS_PER_MS : NS_PER_MS;
			model_run(&remote, 12 * NS_PER_S);
			assert_about(cost_of(&remote)->wait_ns, (double)remote.service_ns, 0.1);
		}
		load_stop(&load);
		model_stop(&remote);
	}
}

static void outliers_are_ignored(void **state)
{
	struct model remote = {0};

	model_start(&remote);
	for (int i = 0; i < 10; i++) {
		remote.service_ns = 100 * NS_PER_US;
		model_serve(&remote, loads[0], 200 * NS_PER_MS);
		remote.service_ns = NS_PER_S;
		model_serve(&remote, loads[0], 1);
		assert_about(cost_of(&remote)->wait_ns, 1e5, 0.1);
	}
	model_stop(&remote);
}

static void the_error_covers_a_transfer_that_is_taken_for_a_wait(void **state)
{
	struct model remote = {.service_ns =
				       1400 * NS_PER_US}; /* 128 KiB at 100 MB/s, and 90 us. */

	model_start(&remote);
	model_serve(&remote, (struct load){.bytes = 128 * KIB}, NS_PER_S);
	assert_true(cost_of(&remote)->wait_ns - estimate_wait_error_ns(&remote.device->estimate) <
		    90 * NS_PER_US);
	model_serve(&remote, loads[0], NS_PER_S);
	assert_true(estimate_wait_error_ns(&remote.device->estimate) < 100 * NS_PER_US);
	model_stop(&remote);
}

static void sampling_costs_a_deep_queue_little(void **state)
{
	struct model remote = {.service_ns = 5 * NS_PER_MS};

	model_start(&remote);
	assert_about(model_serve(&remote, loads[1], 5 * NS_PER_S), 128 * 5 / 5.05e-3, 0.02);
	model_stop(&remote);
}

static void an_idle_device_is_probed_once_and_only_if_asked(void **state)
{
	struct model remote = {.service_ns = 100 * NS_PER_MS};

	model_start(&remote);
	model_run(&remote, 60 * NS_PER_S);
	assert_int_equal(remote.commands, 0);
	device_measure(remote.device);
	model_run(&remote, 60 * NS_PER_S);
	assert_about(cost_of(&remote)->wait_ns, 1e8, 0.01);
	remote.commands = 0;
	device_measure(remote.device);
	model_run(&remote, 60 * NS_PER_S);
	assert_int_equal(remote.commands, 0);
	model_stop(&remote);
}

static void a_probe_that_comes_back_after_its_timeout_holds_up_nothing(void **state)
{
	struct model remote = {.service_ns = 2 * NS_PER_S, .config.timeout_ns = NS_PER_S};

	model_start(&remote);
	device_measure(remote.device);
	model_run(&remote, 3 * NS_PER_S);
	assert_false(device_is_measuring(remote.device));
	assert_false(base_of(remote.device)->sampling.between_probes);
	model_stop(&remote);
}

static void pins_hold_and_need_no_probes(void **state)
{
	for (size_t i = 0; i < ARRAY_SIZE(loads); i++) {
		struct model remote = {
			.service_ns = 5 * NS_PER_MS,
			.config = {.latency_ns = 8 * NS_PER_MS, .bytes_per_s = NS_PER_S / 4}};

		model_start(&remote);
		device_measure(remote.device);

		uint64_t reads = model_serve(&remote, loads[i], 2 * NS_PER_S);

		assert_int_equal(remote.commands, reads);
		assert_about(cost_of(&remote)->wait_ns, 8e6, 0);
		assert_about(cost_of(&remote)->near_wait_ns, 8e6, 0);
		assert_about(cost_of(&remote)->ns_per_byte, 4, 0);
		model_stop(&remote);
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_disks_wait_is_the_same_after_any_load),
		cmocka_unit_test(a_remotes_wait_is_the_same_after_any_load),
		cmocka_unit_test(even_a_hole_in_a_file_has_a_wait),
		cmocka_unit_test(a_disk_is_found_to_read_ahead_and_its_rate_is_learnt),
		cmocka_unit_test(a_lasting_change_is_followed_under_any_load),
		cmocka_unit_test(outliers_are_ignored),
		cmocka_unit_test(the_error_covers_a_transfer_that_is_taken_for_a_wait),
		cmocka_unit_test(sampling_costs_a_deep_queue_little),
		cmocka_unit_test(an_idle_device_is_probed_once_and_only_if_asked),
		cmocka_unit_test(a_probe_that_comes_back_after_its_timeout_holds_up_nothing),
		cmocka_unit_test(pins_hold_and_need_no_probes),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
