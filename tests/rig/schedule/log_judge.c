/*
 * What a write log may lose, and when it may fail. It may lose only the bytes of certain records,
 * only for a cause, and only while it latches their backend. This looks at every turn of the loop.
 */
#include <string.h>

#include "daemon/cache/move.h"
#include "daemon/write_log/internal.h"
#include "tests/rig/schedule/state_files.h"

static struct logged_backend *logged_on(struct schedule *schedule, const struct disk *disk)
{
	const struct backend *backend = server_find_backend(schedule->server, disk->name);

	return backend ? backend->log_layer.logged : NULL;
}

static struct log_extent *extent_from(const struct logged_backend *backend, uint64_t offset_bytes)
{
	return index_first(backend, offset_bytes, UINT64_MAX, UINT64_MAX);
}

/* Of the tier's layout; 0 if this server can have no log. */
static uint64_t place_of(const struct server *server)
{
	const struct layout_container *tier = server->layout.tier;
	uint64_t hash = tier && !server->tier_unusable ? tier->log_bytes : 0;

	for (unsigned i = 0; hash && i < tier->map.count; i++)
		hash = hash_u64(hash_u64(hash + tier->map.items[i].offset_bytes) +
				tier->map.items[i].length_bytes);
	return hash;
}

static bool ssd_has_failed(const struct schedule *schedule)
{
	return schedule->tier.faults > schedule->tier.faults_before || schedule->tier.ssd.absent;
}

static void note_loss(struct schedule *schedule, const struct disk *disk,
		      const struct interval *range)
{
	struct stored_replay *later = &schedule->log.lost_in_stop;

	if (schedule->serving) {
		judge_lose(schedule->rig, disk, range->first, range->end - range->first);
		return;
	}
	assert(later->count < STORED_LOG_MAX_RECORDS);
	later->records[later->count++] = (struct stored_record){
		{.offset_bytes = range->first, .length_bytes = range->end - range->first},
		.disk = disk};
	schedule->rig->faults++;
}

static void note_losses(struct schedule *schedule, struct disk *disk,
			const struct logged_backend *backend)
{
	const struct write_log *log = backend->log;
	bool gives_up =
		backend->given_up_bytes > schedule->log.given_up_bytes[disk - schedule->rig->disks];

	for (const struct log_extent *extent = extent_from(backend, 0); extent;
	     extent = extent_from(backend, extent->range.end)) {
		bool is_in_ram = extent->range.serial >= log->anchor.generation_start &&
				 log->head - extent->range.serial <= log->ram_bytes;

		if ((is_in_ram || !backend->lost_bytes) && !gives_up)
			continue;
		if (!device_latched(backend_device(backend)))
			continue;
		if (gives_up && !(schedule->log.forced && (schedule->rig->faults || *log->fault)))
			rig_fail(schedule->rig, "the log has given up writes for no reason");
		if (gives_up && !state_files_have_synced_latch(disk))
			rig_fail(schedule->rig, "a power cut would hide what the log has given up");
		note_loss(schedule, disk, &extent->range);
		schedule->events[gives_up ? EVENT_LOG_GIVEN_UP : EVENT_LOG_LOST]++;
	}
}

/* A change may have to wait for a pass, and a read may need the SSD. */
static unsigned excuses(const struct logged_backend *backend)
{
	const struct write_log *log = backend->log;
	struct device_status status = device_status(backend_device(backend));
	const struct pass *pass = &backend->pass;
	bool pass_fails = pass->state != PASS_NONE && (pass->err || pass->losses != status.losses);
	bool needs_ssd = backend->destaged < log->anchor.generation_start ||
			 log->head - backend->destaged > log->ram_bytes;

	if (!backend_lacks_records(backend))
		return 0;
	return (backend->err || pass_fails || status.latched ? FAULT_WRITE : 0) |
	       (*log->fault && needs_ssd ? FAULT_IO : 0);
}

static void watch_backend(struct schedule *schedule, struct disk *disk,
			  const struct logged_backend *backend)
{
	const struct pass *pass = &backend->pass;
	struct rig *rig = schedule->rig;
	uint64_t losses = device_status(backend_device(backend)).losses;
	uint64_t *seen = &schedule->log.losses[disk - rig->disks];

	if (losses != *seen ||
	    backend->given_up_bytes > schedule->log.given_up_bytes[disk - rig->disks])
		note_losses(schedule, disk, backend);
	*seen = losses;
	schedule->log.given_up_bytes[disk - rig->disks] = backend->given_up_bytes;
	if (backend->mode != LOG_NEVER && !log_is_for(schedule, disk))
		rig_fail(rig, "disk %s is logged, though another host may write to it", disk->name);
	if (pass->state != PASS_NONE && !pass->final && pass->limit > backend->log->committed)
		rig_fail(rig, "records go to disk %s before they are durable", disk->name);
	if (backend->err && !rig->faults && !schedule->tier.faults)
		rig_fail(rig, "a pass has failed without a fault");
}

/* A disk may keep some or all of the bytes, for which the log has shown zeroes. */
static void note_trims(struct schedule *schedule, const struct write_log *log)
{
	list_for_each (io, &log->unwritten, struct device_io, task.link) {
		const struct disk *disk = disk_behind(io->above.layer->device);
		uint64_t end_bytes = io->io.offset_bytes + io->io.length_bytes;

		for (uint64_t at = io->io.offset_bytes / SECTOR_BYTES;
		     io->io.op == IO_TRIM && at * SECTOR_BYTES < end_bytes; at++)
			schedule->log.trimmed[disk - schedule->rig->disks][at] = true;
	}
}

static bool *trim_mark(struct schedule *schedule, const struct map *map, uint64_t offset_bytes)
{
	const struct extent *extent = map_extent_at(map, offset_bytes);
	uint64_t at = extent_device_offset(extent, offset_bytes);

	return &schedule->log.trimmed[disk_behind(extent->device) - schedule->rig->disks]
				     [at / SECTOR_BYTES];
}

/* A move copies the bytes that the disk has kept, and leaves those zeroes in RAM. */
static void note_moved_trims(struct schedule *schedule, const struct container *container)
{
	const struct move *move = container ? container->move : NULL;

	if (!move || !move->sealed)
		return;
	for (uint64_t at = 0; at < move->target.size_bytes; at += SECTOR_BYTES)
		*trim_mark(schedule, &move->target, at) |=
			*trim_mark(schedule, &container->map, at);
}

bool log_has_trimmed(const struct schedule *schedule, const struct disk *disk,
		     uint64_t offset_bytes, uint64_t length_bytes)
{
	return memchr(
		&schedule->log.trimmed[disk - schedule->rig->disks][offset_bytes / SECTOR_BYTES],
		true, length_bytes / SECTOR_BYTES);
}

static void count_states(struct schedule *schedule, const struct write_log *log)
{
	const bool states[EVENT_COUNT] = {
		[EVENT_LOG_FULL] = log->head - log->tail > log->geometry.ring_bytes / 4 * 3,
		[EVENT_LOG_STUCK] = log->stuck,
		[EVENT_LOG_WRAPPED] =
			log->head - log->anchor.generation_start > log->geometry.ring_bytes,
		[EVENT_LOG_FAILED] = *log->fault,
		[EVENT_LOG_UNLISTED] = log->manifest_failing,
	};

	for (int i = EVENT_LOG_FULL; i <= EVENT_LOG_UNLISTED; i++) {
		schedule->events[i] += states[i] && !schedule->log.counted[i];
		schedule->log.counted[i] |= states[i];
	}
}

void judge_log(struct schedule *schedule)
{
	const struct write_log *log = schedule->server->write_log;
	struct rig *rig = schedule->rig;

	for (struct disk *disk = rig->disks; disk < rig->disks + RIG_DISKS; disk++) {
		const struct logged_backend *backend = log ? logged_on(schedule, disk) : NULL;

		if (backend)
			watch_backend(schedule, disk, backend);
		judge_excuse(rig, disk, backend ? excuses(backend) : 0);
	}
	for (int i = 0; i < RIG_LUNS; i++)
		note_moved_trims(schedule, rig->luns[i].container);
	if (!log)
		return;
	if (*log->fault && !schedule->tier.faults)
		rig_fail(rig, "%s, without a fault", log->fault);
	stored_log_place(&rig->log, &log->config.map);
	schedule->log.place = place_of(schedule->server) ?: schedule->log.place;
	note_trims(schedule, log);
	count_states(schedule, log);
}

static bool is_anchor_pending(const struct stored_log *log, bool second)
{
	return media_has_pending(&log->ssd->media,
				 stored_log_ssd_offset(log, anchor_offset(&log->geometry, second)),
				 LOG_PAGE_BYTES);
}

void judge_stored_log(struct schedule *schedule)
{
	struct rig *rig = schedule->rig;
	const struct stored_replay *replays;

	if (!schedule->serving || !schedule->server->write_log || !rig->log.ssd)
		return;
	for (unsigned i = stored_log_replays(rig, true, &replays); i--;)
		if (replays[i].end < replays[i].vouched)
			rig_fail(rig, "a power cut would leave a log that seems damaged");
	if (replays->listed && is_anchor_pending(&rig->log, false) &&
	    is_anchor_pending(&rig->log, true))
		rig_fail(rig, "a power cut could tear both anchors");

	const struct lun *lun = &rig->luns[below(schedule, RIG_LUNS)];

	if (lun->container && one_in(schedule, 16))
		judge_disks(lun, 0, lun->container->map.size_bytes);
}

/* A start that is cut short may have given them up, so the list outlasts it. */
void judge_log_before_start(struct schedule *schedule)
{
	struct log_plan *plan = &schedule->log;
	const struct stored_replay *replay;

	memset(plan->losses, 0, sizeof(plan->losses));
	memset(plan->counted, 0, sizeof(plan->counted));
	plan->forced = false;
	stored_log_replays(schedule->rig, false, &replay);
	if (replay->anchorless && !plan->anchor_has_rotted)
		rig_fail(schedule->rig, "a crash has left the log without an anchor");
	if (replay->listed)
		plan->inherited = *replay;
	plan->is_inherited = replay->listed;
}

/* Whether this start has a cause not to find the log. */
static bool is_out_of_reach(const struct schedule *schedule)
{
	const struct log_plan *plan = &schedule->log;

	return plan->is_inherited && (place_of(schedule->server) != plan->place ||
				      plan->inherited.anchorless || ssd_has_failed(schedule));
}

bool judge_log_refusal(struct schedule *schedule, const struct error *error)
{
	return strstr(error->message, "--accept-log-loss") && is_out_of_reach(schedule) &&
	       !schedule->server->config.settings.accept_log_loss;
}

/* Before the server may act on that. */
void judge_log_may_be_given_up(struct schedule *schedule)
{
	schedule->log.may_be_given_up |=
		schedule->server->config.settings.accept_log_loss && is_out_of_reach(schedule);
}

static void judge_inherited(struct schedule *schedule, struct disk *disk)
{
	const struct log_plan *plan = &schedule->log;
	const struct stored_replay *replay = &plan->inherited;
	bool may_lose_all = plan->may_be_given_up || ssd_has_failed(schedule);
	struct rig *rig = schedule->rig;
	bool latched = device_latched(disk->device);
	bool ssd_is_latched = schedule->tier.faults &&
			      device_latched(server_find_backend(schedule->server, "ssd")->device);

	if (latched && replay->anchorless)
		judge_lose(rig, disk, 0, disk->size_bytes);
	for (const struct stored_record *each = replay->records;
	     each < replay->records + replay->count; each++) {
		if (each->rotten && each->disk == disk && !latched)
			rig_fail(rig, "a damaged log has not latched disk %s", disk->name);
		rig->faults += latched && each->rotten;
		if (each->disk == disk && latched && (each->rotten || may_lose_all))
			judge_lose(rig, disk, each->record.offset_bytes, each->record.length_bytes);
	}
	rig->faults += latched && (may_lose_all || ssd_is_latched);
}

/* A move may end in the very turn in which its source is latched. */
static struct latch_watch {
	struct device_watcher watcher;
	struct schedule *schedule;
} watches[RIG_DISKS];

static void on_latch(struct device_watcher *watcher)
{
	judge_log(container_of(watcher, struct latch_watch, watcher)->schedule);
}

static void watch_latches(struct schedule *schedule)
{
	for (int i = 0; schedule->log.size_bytes && i < RIG_DISKS; i++) {
		watches[i] = (struct latch_watch){{.latched = on_latch}, schedule};
		device_watch(schedule->rig->disks[i].device, &watches[i].watcher);
	}
}

void judge_log_stops(void)
{
	for (int i = 0; i < RIG_DISKS; i++)
		if (watches[i].schedule)
			list_remove(&watches[i].watcher.link);
}

void judge_log_started(struct schedule *schedule)
{
	const struct write_log *log = schedule->server->write_log;
	struct log_plan *plan = &schedule->log;
	struct rig *rig = schedule->rig;

	judge_log_may_be_given_up(schedule);
	for (struct disk *disk = rig->disks; disk < rig->disks + RIG_DISKS; disk++) {
		if (!device_latched(disk->device))
			judge_take_back_losses(rig, disk);
		if (plan->inherited.listed & bit_of(rig, disk))
			judge_inherited(schedule, disk);
	}
	while (plan->lost_in_stop.count) {
		const struct stored_record *lost =
			&plan->lost_in_stop.records[--plan->lost_in_stop.count];

		if (device_latched(lost->disk->device))
			judge_lose(rig, lost->disk, lost->record.offset_bytes,
				   lost->record.length_bytes);
	}
	if (!log && stored_log_listed(rig))
		rig_fail(rig, "a server has started without a log that the next may replay");
	schedule->events[EVENT_LOG_ACCEPTED] += plan->may_be_given_up && !(log && log->replaying);
	schedule->events[EVENT_LOG_REPLAY] += log && write_log_stats(log).pending_bytes;
	schedule->events[EVENT_LOG_DAMAGED] += log && *log->fault;
	plan->inherited.listed = 0;
	plan->may_be_given_up = plan->was_refused = false;
	watch_latches(schedule);
	judge_log(schedule);
}
