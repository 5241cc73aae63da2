/*
 * Gets the samples for a device's estimate and capacity. Only a command that is alone at the device
 * is one, since any other may have waited there. Light loads bring such commands by themselves.
 * Under a load that brings none, the queue pauses now and then to send one alone. If the reads are
 * all large or all near each other, the device adds a few small ones of its own, the probes.
 *
 * Pauses and probes share a budget of time. Both follow from a load, so an idle device stays idle.
 */
#include "blkmap/base_device.h"

#include <math.h>

#define SAMPLE_EVERY_NS                                                                            \
	(30 * NS_PER_MS) /* At most, so that a short spell cannot fill a series.                   \
			  */
#define BUDGET_SHARE 0.01
#define MAX_BUDGET_NS 2e8

#define PAUSE_AFTER_COMMANDS 32
#define PAUSE_EVERY_NS NS_PER_S
#define PAUSE_EVERY_DRAINS 20
#define MIN_PATIENCE_NS (2 * NS_PER_MS)

#define PROBE_AFTER_READS 8
#define PROBE_AFTER_NS (250 * NS_PER_MS)
#define PROBE_EVERY_NS (5 * NS_PER_S)
#define PROBE_MIN_SIZE_BYTES MIB
#define PROBE_STEP_BYTES (64 * KIB)
#define MAX_PROBES (2 * SERIES_SAMPLES)

static uint64_t now_ns(const struct base_device *base)
{
	return loop_now_ns(base->device.loop);
}

static bool has_budget(struct base_device *base)
{
	struct sampling *sampling = &base->sampling;
	double earned_ns = BUDGET_SHARE * (double)(now_ns(base) - sampling->budget_at_ns);

	sampling->budget_ns = fmin(sampling->budget_ns + earned_ns, MAX_BUDGET_NS);
	sampling->budget_at_ns = now_ns(base);
	return sampling->budget_ns > 0;
}

/* A slow command must not hold up the others for long. */
static void pause_for(struct base_device *base, uint64_t expected_ns)
{
	base->sampling.patience_ns = 3 * expected_ns + MIN_PATIENCE_NS;
	loop_arm(base->device.loop, &base->sampling.pause, base->sampling.patience_ns);
}

static void patience_over(struct timer *timer)
{
	struct base_device *base = container_of(timer, struct base_device, sampling.pause);

	if (base->in_flight_count)
		base->sampling.budget_ns -= (double)base->sampling.patience_ns;
	queue_dispatch(base);
}

/* Far and near in turn. */
static void send_probe(struct base_device *base)
{
	struct sampling *sampling = &base->sampling;
	uint64_t places = base->device.size_bytes / PROBE_STEP_BYTES - 1;
	uint64_t offset_bytes = sampling->probes_left-- % 2
					? sampling->probe.io.offset_bytes + PROBE_STEP_BYTES
					: rng_below(&sampling->rng, places) * PROBE_STEP_BYTES;

	sampling->probe.io = (struct io){
		.op = IO_READ,
		.origin.purpose = IO_FOR_DEVICE,
		.offset_bytes = offset_bytes,
		.length_bytes = sizeof(sampling->sink),
		.data = sampling->sink,
	};
	sampling->probing = true;
	pause_for(base, max_u64(sampling->took_ns, (uint64_t)base->device.estimate.cost.wait_ns));
	queue_submit(&base->layer, &sampling->probe);
}

static void probe_ended(struct device_io *io, int err)
{
	struct base_device *base = container_of(io, struct base_device, sampling.probe);
	const struct estimate *estimate = &base->device.estimate;

	base->sampling.probing = base->sampling.between_probes = false;
	if (base->stopped)
		return;
	if (!err && base->sampling.probes_left &&
	    (has_budget(base) || !series_is_known(&estimate->far)) &&
	    !(estimate->far.settled && estimate->near.settled)) {
		send_probe(base);
	} else {
		timer_cancel(&base->sampling.pause);
		queue_dispatch(base);
	}
}

static void start_probing(struct base_device *base)
{
	struct sampling *sampling = &base->sampling;

	if (base->device.estimate.wait_pinned || base->device.size_bytes < PROBE_MIN_SIZE_BYTES ||
	    sampling->probing || now_ns(base) < sampling->next_probe_ns ||
	    device_faulty(&base->device) || !has_budget(base))
		return;
	sampling->next_probe_ns = now_ns(base) + PROBE_EVERY_NS;
	sampling->probes_left = MAX_PROBES;
	send_probe(base);
}

void device_measure(struct device *device)
{
	const struct series *far = &device->estimate.far;
	struct base_device *base = base_of(device);

	if (!far->settled && far->count < SERIES_SAMPLES && !base->sampling.next_probe_ns)
		start_probing(base);
}

bool device_is_measuring(const struct device *device)
{
	return base_of(device)->sampling.probing;
}

/* Returns whether more samples like it are wanted. */
static bool take_sample(struct base_device *base, const struct read_sample *read)
{
	struct estimate *estimate = &base->device.estimate;
	const struct series *series = estimate_series(estimate, read);
	uint64_t count = series->count;

	/* A disk may still be busy with writes that it has answered from its cache. */
	if (sampling_pauses(base) ||
	    (!base->sampling.follows_change &&
	     (count < SERIES_SAMPLES || now_ns(base) - series->sampled_at_ns >= SAMPLE_EVERY_NS)))
		estimate_add(estimate, read, now_ns(base));
	return series->count > count && !series->settled;
}

static void note_alone(struct base_device *base, uint64_t took_ns, bool wants_more)
{
	struct sampling *sampling = &base->sampling;

	sampling->crowded = 0;
	sampling->alone_at_ns = now_ns(base);
	sampling->wants_more = wants_more;
	if (!sampling_pauses(base))
		return;
	sampling->budget_ns -= (double)took_ns;
	if (sampling->probing || (wants_more && has_budget(base)))
		pause_for(base, max_u64(took_ns, (uint64_t)base->device.estimate.cost.wait_ns));
	else
		timer_cancel(&sampling->pause);
}

/* It took about as long as the device will take to drain. */
static void note_crowded(struct base_device *base, uint64_t took_ns)
{
	struct sampling *sampling = &base->sampling;
	uint64_t interval_ns = max_u64(PAUSE_EVERY_NS, PAUSE_EVERY_DRAINS * took_ns);

	if (sampling_pauses(base)) {
		pause_for(base, took_ns);
		return;
	}
	if (++sampling->crowded < PAUSE_AFTER_COMMANDS ||
	    (!sampling->wants_more && now_ns(base) - sampling->alone_at_ns < interval_ns) ||
	    !has_budget(base))
		return;
	sampling->crowded = 0;
	pause_for(base, took_ns);
}

static void probe_if_blind(struct base_device *base, const struct read_sample *read)
{
	struct sampling *sampling = &base->sampling;

	if (!read->near && read->bytes <= SMALL_READ_BYTES) {
		sampling->blind_reads = sampling->blind_ns = 0;
		return;
	}
	sampling->blind_ns += read->took_ns;
	if (++sampling->blind_reads >= PROBE_AFTER_READS && sampling->blind_ns >= PROBE_AFTER_NS) {
		sampling->blind_reads = sampling->blind_ns = 0;
		start_probing(base);
	}
}

void sampling_note_launch(struct base_device *base, struct queue_entry *entry)
{
	struct sampling *sampling = &base->sampling;
	const struct io *command = &entry->command.io;

	sampling->alone = base->in_flight_count == 1;
	if (command->op == IO_READ) {
		entry->near = recent_reads_near(&sampling->recent, command->offset_bytes);
		recent_reads_add(&sampling->recent, command->offset_bytes, command->length_bytes);
	}
}

void sampling_note_result(struct base_device *base, const struct queue_entry *entry,
			  uint64_t took_ns)
{
	struct sampling *sampling = &base->sampling;
	const struct io *command = &entry->command.io;
	bool is_transfer = io_is_transfer(command->op) && entry->result > 0;
	bool is_read = is_transfer && command->op == IO_READ;
	struct read_sample read = {(uint64_t)entry->result, took_ns, entry->near};

	if (base->stopped)
		return;
	sampling->took_ns = took_ns;
	sampling->between_probes = sampling->probing && sampling_is_probe(command);
	if (sampling->alone) {
		bool surprise =
			is_transfer && !sampling_is_probe(command) &&
			capacity_learn_alone(&base->scheduler.capacity, &entry->capacity, took_ns);

		note_alone(base, took_ns, (is_read && take_sample(base, &read)) || surprise);
	} else if (is_transfer) {
		note_crowded(base, took_ns);
	}
	sampling->follows_change = io_changes_data(command->op);
	if (is_read)
		probe_if_blind(base, &read);
}

void sampling_init(struct sampling *sampling)
{
	sampling->budget_ns = MAX_BUDGET_NS;
	sampling->wants_more = true;
	sampling->pause.fire = patience_over;
	sampling->probe.done = probe_ended;
}
