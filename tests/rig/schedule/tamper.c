/* Changes disks behind the server's back, but only in ways that the tier promises to notice. */
#include <stdlib.h>

#include "daemon/layout/space.h"
#include "daemon/tier/internal.h"
#include "tests/rig/schedule/machine.h"
#include "tests/rig/schedule/schedule.h"

static bool is_distrusted(struct schedule *schedule, const struct disk *disk)
{
	return disk->remote && !config_find_backend(&schedule->server->config, disk->name)->tier_trust;
}

static void scribble(struct schedule *schedule, struct disk *disk, uint64_t offset_bytes, uint64_t length_bytes)
{
	media_sync(&disk->media, disk->media.writes);
	memset(disk->media.live + offset_bytes, (int)schedule->runs, length_bytes);
	memset(disk->media.durable + offset_bytes, (int)schedule->runs, length_bytes);
}

struct disk *tamper_choose(struct schedule *schedule)
{
	struct disk *disk = some_disk(schedule);
	bool needs_witnesses = !disk->changed_ns && !is_distrusted(schedule, disk);
	bool witnessed = schedule->tier.witnessed;

	schedule->tier.witnessed = false;
	if (!schedule->tier.size_bytes || (needs_witnesses && !witnessed) ||
	    !one_in(schedule, needs_witnesses ? 3 : 10))
		return NULL;
	if (disk->changed_ns)
		disk->changed_ns = machine_epoch_ns();
	schedule->events[EVENT_WITNESSED] += needs_witnesses;
	return disk;
}

static void rewrite(struct lun *lun, const struct spans *map, struct disk *disk)
{
	uint64_t start_bytes = 0;

	for (const struct span *span = map->items; span < map->items + map->count; span++) {
		uint8_t *live = disk->media.live + span->offset_bytes;

		if (!strcmp(span->backend, disk->name)) {
			oracle_end(&lun->oracle, oracle_begin(&lun->oracle, CHANGE_WRITE, start_bytes, span->length_bytes, live), true, true);
			memcpy(disk->media.durable + span->offset_bytes, live, span->length_bytes);
		}
		start_bytes += span->length_bytes;
	}
}

/* As mkfs would, it changes everything but the label. */
void tamper_with(struct schedule *schedule, struct disk *disk)
{
	uint64_t label_bytes = disk->size_bytes > SPACE_LABEL_BYTES ? SPACE_LABEL_BYTES : 0;
	const struct layout *layout = &schedule->server->layout;

	list_for_each (container, &layout->containers, struct layout_container, link)
		if (container->target.count)
			return;
	trace("  disk %s is changed", disk->name);
	scribble(schedule, disk, label_bytes, disk->size_bytes - label_bytes);
	for (int i = 0; i < RIG_LUNS; i++)
		rewrite(&schedule->rig->luns[i], &layout_find_container(layout, schedule->plans[i].name)->map, disk);
	schedule->tier.tampered |= 1U << (disk - schedule->rig->disks);
	schedule->events[EVENT_TAMPERED]++;
}

/* A crash before the lost lock is on record would leave a trusted backend's blocks in the tier. */
void tamper_as_other_host(struct schedule *schedule, struct disk *disk)
{
	uint64_t bytes = 4 * schedule->block_bytes;
	uint64_t offset_bytes = disk->size_bytes - bytes - some_bytes(schedule, 11 * bytes);

	if (!schedule->tier.size_bytes)
		return;
	rig_run_for(schedule->rig, some_time_ns(schedule, NS_PER_MS));

	const struct cached_backend *backend = layer_on(schedule, disk)->cached;
	bool on_record = disk->taken && backend && !backend->forget.done && !schedule->rig->writes_unrecorded;

	/* The judge would not know whose the space is that a command is handing out. */
	if (!operator_is_idle() || disk->connected || !(on_record || is_distrusted(schedule, disk)))
		return;
	trace("  another host writes to disk %s at %ju", disk->name, (uintmax_t)offset_bytes);
	scribble(schedule, disk, offset_bytes, bytes);
	judge_spoil(schedule->rig, disk, offset_bytes, bytes);
	schedule->events[EVENT_OTHER_HOST]++;
}
