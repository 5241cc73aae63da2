/* Changes disks behind the server's back, but only in ways that the tier promises to notice. */
#include <stdlib.h>

#include "daemon/layout/space.h"
#include "daemon/tier/internal.h"
#include "tests/rig/schedule/machine.h"
#include "tests/rig/schedule/state_files.h"

static bool is_distrusted(struct schedule *schedule, const struct disk *disk)
{
	return disk->remote &&
	       !config_find_backend(&schedule->server->config, disk->name)->tier_trust;
}

static void scribble(struct schedule *schedule, struct disk *disk, uint64_t offset_bytes,
		     uint64_t length_bytes)
{
	media_sync(&disk->media, disk->media.writes);
	memset(disk->media.live + offset_bytes, (int)schedule->runs, length_bytes);
	memset(disk->media.durable + offset_bytes, (int)schedule->runs, length_bytes);
}

static bool needs_witnesses(struct schedule *schedule, const struct disk *disk)
{
	return !disk->changed_ns && !is_distrusted(schedule, disk);
}

struct disk *tamper_choose(struct schedule *schedule)
{
	struct disk *disk = some_disk(schedule);
	bool chosen = needs_witnesses(schedule, disk)
			      ? schedule->tier.witnessed && one_in(schedule, 2)
			      : schedule->tier.size_bytes && one_in(schedule, 6);

	schedule->tier.witnessed = false;
	chosen &= !(stored_log_listed(schedule->rig) & bit_of(schedule->rig, disk));
	/* The oracle is told by the present layout, so no power cut may undo that. */
	chosen &= state_files_have_synced_layout();
	if (chosen && disk->changed_ns)
		disk->changed_ns = machine_epoch_ns();
	return chosen ? disk : NULL;
}

/* Tell the oracle of a write to the disk, from that offset to its end. */
static void rewrite(struct oracle *oracle, const struct spans *map, struct disk *disk,
		    uint64_t from_bytes)
{
	uint64_t end_bytes = 0;

	for (const struct span *span = map->items; span < map->items + map->count; span++) {
		uint64_t at = max_u64(span->offset_bytes, from_bytes);
		uint64_t to = span->offset_bytes + span->length_bytes;

		end_bytes += span->length_bytes;
		if (at >= to || strcmp(span->backend, disk->name) != 0)
			continue;
		oracle_end(oracle,
			   oracle_begin(oracle, CHANGE_WRITE, end_bytes - (to - at), to - at,
					disk->media.live + at),
			   true, true);
		memcpy(disk->media.durable + at, disk->media.live + at, to - at);
	}
}

/* Witnesses are only samples, so for them it changes everything but the label. */
void tamper_with(struct schedule *schedule, struct disk *disk)
{
	uint64_t from_bytes = disk->size_bytes > SPACE_LABEL_BYTES ? SPACE_LABEL_BYTES : 0;
	const struct layout *layout = &schedule->server->layout;

	if (needs_witnesses(schedule, disk))
		schedule->events[EVENT_WITNESSED]++;
	else
		from_bytes += below(schedule, disk->size_bytes - from_bytes);
	trace("  disk %s is changed from %ju", disk->name, (uintmax_t)from_bytes);
	scribble(schedule, disk, from_bytes, disk->size_bytes - from_bytes);
	for (int i = 0; i < RIG_LUNS; i++)
		rewrite(&schedule->rig->luns[i].oracle,
			&layout_find_container(layout, schedule->plans[i].name)->map, disk,
			from_bytes);
	schedule->tier.tampered |= 1U << (disk - schedule->rig->disks);
	schedule->events[EVENT_TAMPERED]++;
}

static bool is_moving(const struct rig *rig)
{
	return rig->luns[0].container->move || rig->luns[1].container->move;
}

/* A crash before the lost lock is on record would leave a trusted backend's blocks in the tier. */
void tamper_as_other_host(struct schedule *schedule, struct disk *disk)
{
	uint64_t bytes = 16 * schedule->block_bytes;
	uint64_t offset_bytes =
		disk->size_bytes - bytes - some_bytes(schedule, 34 * schedule->block_bytes);

	disk_disconnect(disk, is_distrusted(schedule, disk) && !one_in(schedule, 4)
				      ? SOURCE_DISCONNECTED
				      : SOURCE_TAKEN);
	if (disk->taken)
		rig_run_for(schedule->rig, some_time_ns(schedule, NS_PER_MS));

	const struct cached_backend *backend = layer_on(schedule, disk)->cached;
	bool on_record = backend && !backend->forget.done && !schedule->rig->writes_unrecorded;

	/* The judge would not know whose the space is that a command is handing out. */
	if (!operator_is_idle() || is_moving(schedule->rig) || log_is_for(schedule, disk) ||
	    stored_log_listed(schedule->rig) & bit_of(schedule->rig, disk) ||
	    !(on_record || is_distrusted(schedule, disk)))
		return;
	trace("  another host writes to disk %s at %ju", disk->name, (uintmax_t)offset_bytes);
	scribble(schedule, disk, offset_bytes, bytes);
	judge_spoil(schedule->rig, disk, offset_bytes, bytes);
	schedule->events[EVENT_OTHER_HOST]++;
}
