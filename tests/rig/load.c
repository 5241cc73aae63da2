#include "tests/rig/load.h"

#include <stdlib.h>

#include "tests/rig/clock.h"

#define ROUND_TRIP_NS (50 * NS_PER_US)

struct model_command {
	struct command command;
	struct timer served;
};

static void served(struct timer *timer)
{
	struct command *command = &container_of(timer, struct model_command, served)->command;

	if (command->io.op == IO_STATUS)
		allocation_add(command->io.allocation, command->io.length_bytes, 0);
	command_finish(command, (int64_t)command->io.length_bytes);
}

static void submit(struct command *command)
{
	struct timer *timer = &container_of(command, struct model_command, command)->served;
	struct model *model = container_of(command->handle, struct model, handle);
	uint64_t now_ns = loop_now_ns(&model->loop), end_ns = now_ns + model->service_ns;

	if (model->threads) {
		uint64_t *free_at_ns = &model->free_at_ns[model->commands % model->threads];

		end_ns = *free_at_ns = max_u64(*free_at_ns, now_ns) + model->service_ns;
	}
	model->commands++;
	timer->fire = served;
	loop_arm(&model->loop, timer, end_ns - now_ns);
}

static int open_model(const struct device_config *config, struct driver_handle **handle,
		      struct error *error)
{
	*handle = &container_of(config->driver, struct model, driver)->handle;
	**handle = (struct driver_handle){
		.size_bytes = MODEL_BYTES,
		.alignment_bytes = 1,
		.memory_alignment_bytes = 1,
		.max_transfer_bytes = 8 * MIB,
		.depth = MODEL_MAX_DEPTH,
		.latency_guess_ns = 150 * NS_PER_US,
	};
	return 0;
}

static void close_model(struct driver_handle *handle)
{
}

static int join(struct driver_handle *handle)
{
	return 0;
}

static void leave(struct driver_handle *handle, struct task *stopped)
{
	loop_defer(handle->loop, stopped);
}

void model_start(struct model *model)
{
	struct error error;

	model->driver = (struct driver){
		.command_bytes = sizeof(struct model_command),
		.open = open_model,
		.close = close_model,
		.start = join,
		.stop = leave,
		.submit = submit,
	};
	model->config.name = model->config.source = "model";
	model->config.driver = &model->driver;
	virtual_loop_init(&model->loop);
	if (device_open(&model->config, &model->device, &error) ||
	    device_start(model->device, &model->loop, &error))
		abort();
}

static void time_is_up(struct timer *timer)
{
}

void model_run(struct model *model, uint64_t ns)
{
	struct timer timer = {.fire = time_is_up};

	loop_arm(&model->loop, &timer, ns);
	while (timer_armed(&timer))
		loop_turn(&model->loop);
}

static void mark_run(struct task *task)
{
	task->run = NULL;
}

void model_stop(struct model *model)
{
	struct task stopped = {.run = mark_run};

	device_stop(model->device, &stopped);
	while (stopped.run)
		loop_turn(&model->loop);
	assert(!loop_has_timers(&model->loop));
	device_close(model->device);
	loop_destroy(&model->loop);
}

static void send_next(struct timer *timer)
{
	static uint8_t data[32 * MIB];
	struct load_slot *slot = container_of(timer, struct load_slot, think);
	struct load *load = slot->load;
	uint64_t into_bytes =
		load->sequential
			? load->next_bytes % load->span_bytes
			: rng_below(&load->rng, load->span_bytes / load->bytes) * load->bytes;

	if (load->stopping) {
		load->running--;
		return;
	}
	if (load->syncs && slot->io.io.op == load->op) {
		slot->io.io = (struct io){.op = IO_SYNC, .origin = load->origin};
	} else {
		slot->io.io = (struct io){.op = load->op,
					  .origin = load->origin,
					  .offset_bytes = load->start_bytes + into_bytes,
					  .length_bytes = load->bytes,
					  .data = data};
		load->next_bytes += load->bytes;
	}
	slot->sent_ns = loop_now_ns(&load->model->loop);
	device_submit(load->model->device, &slot->io);
}

static void came_back(struct device_io *io, int err)
{
	struct load_slot *slot = container_of(io, struct load_slot, io);
	struct load *load = slot->load;
	struct loop *loop = &load->model->loop;

	assert(!err);
	load->done += io->io.op == load->op;
	load->longest_ns = max_u64(load->longest_ns, loop_now_ns(loop) - slot->sent_ns);
	loop_arm(loop, &slot->think, ROUND_TRIP_NS + load->think_ns);
}

void load_start(struct load *load, struct model *model)
{
	load->model = model;
	load->running = load->depth ?: 1;
	load->bytes = load->bytes ?: 4 * KIB;
	load->span_bytes = load->span_bytes ?: MODEL_BYTES;
	load->rng.state = load->origin.owner + 1;
	for (uint32_t i = 0; i < load->running; i++) {
		load->slots[i] = (struct load_slot){
			.io.done = came_back, .think.fire = send_next, .load = load};
		loop_arm(&model->loop, &load->slots[i].think, 0);
	}
}

void load_stop(struct load *load)
{
	load->stopping = true;
	while (load->running)
		loop_turn(&load->model->loop);
}

uint64_t model_serve(struct model *model, struct load load, uint64_t ns)
{
	load_start(&load, model);
	model_run(model, ns);
	load_stop(&load);
	return load.done;
}
