/* What goes wrong with the disks and with the state directory, short of a crash. */
#include "tests/rig/schedule/schedule.h"

#include "daemon/layout/space.h"
#include "daemon/tier/internal.h"
#include "tests/rig/schedule/state_files.h"

static double some_chance(struct schedule *schedule, uint64_t one_time_in, double most)
{
	return one_in(schedule, one_time_in) ? most * rng_unit(&schedule->rng) : 0;
}

/* Where the label's text lies, or else where containers do. */
static uint64_t some_place(struct schedule *schedule, const struct disk *disk)
{
	bool has_room_for_label = disk->size_bytes > SPACE_LABEL_BYTES;

	if (has_room_for_label && one_in(schedule, 2))
		return below(schedule, 2) * 4 * KIB + below(schedule, 64);
	return (has_room_for_label ? SPACE_LABEL_BYTES : 0) +
	       some_bytes(schedule, 30 * schedule->block_bytes);
}

static void change_chances(struct schedule *schedule, struct disk *disk)
{
	struct disk_faults *faults = &disk->faults;

	faults->read_error = some_chance(schedule, 3, 0.2);
	faults->write_error = one_in(schedule, 12) ? 1 : some_chance(schedule, 3, 0.2);
	faults->short_transfer = some_chance(schedule, 2, 0.5);
	faults->hang = some_chance(schedule, 6, 0.02);
	faults->sync_error = some_chance(schedule, 8, 0.3);
	faults->disconnect = some_chance(schedule, 8, 0.05);
	faults->bad_offset_bytes = some_place(schedule, disk);
	faults->bad_bytes =
		one_in(schedule, 3) ? some_bytes(schedule, 3 * schedule->block_bytes) : 0;
	disk->survival = some_chance(schedule, 2, 1);
}

static void rot(struct schedule *schedule, struct disk *disk)
{
	uint64_t offset_bytes = some_place(schedule, disk);

	trace("  disk %s rots at %ju", disk->name, (uintmax_t)offset_bytes);
	media_rot(&disk->media, offset_bytes, (uint8_t)(1 + below(schedule, UINT8_MAX)));
	judge_spoil(schedule->rig, disk, offset_bytes, 1);
	schedule->rig->faults++;
	schedule->events[EVENT_ROT]++;
}

static struct stall {
	struct disk *disk;
	struct timer end;
} stall;

static void end_stall(struct timer *timer)
{
	disk_release_writes(stall.disk);
}

static bool is_checkpointing(struct schedule *schedule, const struct disk *disk)
{
	const struct cached_backend *backend = layer_on(schedule, disk)->cached;

	return backend && backend->checkpoint != CHECKPOINT_NONE;
}

/* Its writes stay in flight for some ticks of the tier, or until a checkpoint has just begun. */
static void stall_writes(struct schedule *schedule, struct disk *disk)
{
	struct rig *rig = schedule->rig;

	if (timer_armed(&stall.end))
		return;
	stall = (struct stall){disk, .end.fire = end_stall};
	disk->holds_writes = true;
	disk->observer->fault(disk->observer, disk, FAULT_IO);
	loop_arm(rig->loop, &stall.end, below(schedule, 7 * NS_PER_S));
	for (int i = 0; i < 8; i++)
		workload_step(schedule, &rig->luns[i % RIG_LUNS]);
	while (timer_armed(&stall.end) && disk != &schedule->tier.ssd &&
	       !is_checkpointing(schedule, disk))
		loop_turn(rig->loop);
	if (one_in(schedule, 2))
		disk_release_writes(disk);
}

void faults_change(struct schedule *schedule)
{
	struct disk *disk = some_disk(schedule);
	bool has_tier = schedule->tier.size_bytes;
	uint64_t choice = below(schedule, 12);

	/*
	 * The judge would not know whose the space is that a command is handing out, and would take
	 * the tier's copy of a rotten block for stale.
	 */
	if (choice < 2 && operator_is_idle() && !has_tier) {
		rot(schedule, disk);
	} else if (choice < 2 && has_tier && disk->connected) {
		tamper_as_other_host(schedule, disk);
	} else if (choice == 2 && disk->connected) {
		disk_disconnect(disk, SOURCE_TAKEN);
		schedule->events[EVENT_LOCK_LOST]++;
	} else if (choice == 3) {
		state_files_fail(schedule);
	} else if (choice < 7 && has_tier) {
		stall_writes(schedule, disk);
	} else {
		change_chances(schedule, disk);
	}
}

/* In the dirty regions of a record, among the first keys of a summary, or in the first slots. */
static uint64_t some_place_in(struct schedule *schedule, const struct tier *tier)
{
	switch (below(schedule, 4)) {
	case 0:
		return 80 + below(schedule, RIG_DISKS) * sizeof(struct backend_record) +
		       below(schedule, 4);
	case 1:
		return tier->geometry.summaries_offset_bytes + below(schedule, 256);
	default:
		return tier->geometry.slots_offset_bytes +
		       below(schedule, 30 * schedule->block_bytes);
	}
}

void faults_rot_ssd(struct schedule *schedule)
{
	const struct tier *tier = schedule->server->tier;
	struct media *media = &schedule->tier.ssd.media;

	if (!tier)
		return;

	uint64_t at = some_place_in(schedule, tier);
	const struct extent *extent = map_extent_at(tier_map(tier), at);

	at = extent_device_offset(extent, at);
	trace("  the SSD rots at %ju", (uintmax_t)at);
	media_rot(media, at, media->live[at] ?: 1);
	schedule->tier.faults++;
}

void faults_change_ssd(struct schedule *schedule)
{
	struct disk *ssd = &schedule->tier.ssd;

	if (one_in(schedule, 3))
		faults_rot_ssd(schedule);
	else if (one_in(schedule, 2))
		ssd->faults = (struct disk_faults){0};
	else if (one_in(schedule, 12) && ssd->connected)
		disk_disconnect(ssd, SOURCE_TAKEN);
	else if (one_in(schedule, 6))
		stall_writes(schedule, ssd);
	else
		change_chances(schedule, ssd);
}

void faults_end(struct schedule *schedule)
{
	schedule->tier.ssd.faults = (struct disk_faults){0};
	for (int i = 0; i < RIG_DISKS; i++)
		schedule->rig->disks[i].faults = (struct disk_faults){0};
	state_files_mend();
}
