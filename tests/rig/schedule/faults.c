/* What goes wrong with the disks and with the state directory, short of a crash. */
#include "tests/rig/schedule/schedule.h"

#include "daemon/layout/space.h"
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
	judge_rot(schedule->rig, disk, offset_bytes);
	schedule->rig->faults++;
	schedule->events[EVENT_ROT]++;
}

void faults_change(struct schedule *schedule)
{
	struct disk *disk = some_disk(schedule);
	uint64_t choice = below(schedule, 12);

	/* The judge would not know whose the space is that a command is handing out. */
	if (choice < 2 && operator_is_idle()) {
		rot(schedule, disk);
	} else if (choice == 2 && disk->connected) {
		disk_disconnect(disk, SOURCE_TAKEN);
		schedule->events[EVENT_LOCK_LOST]++;
	} else if (choice == 3) {
		state_files_fail_syncs(0.3);
		schedule->rig->faults++;
	} else {
		change_chances(schedule, disk);
	}
}

void faults_end(struct schedule *schedule)
{
	for (int i = 0; i < RIG_DISKS; i++)
		schedule->rig->disks[i].faults = (struct disk_faults){0};
	state_files_fail_syncs(0);
}
