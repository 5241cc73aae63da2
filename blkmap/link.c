/*
 * The way from a lost medium to a new one: drain its commands, stop it, and open the source again
 * with back-off. Operations wait through a short absence, and fail at once during a long one.
 * Stopping a device takes the same way down, and stays there.
 */
#include "blkmap/base_device.h"

#include <errno.h>
#include <string.h>

#include "util/log.h"

#define PATIENCE_NS (5 * NS_PER_S)
#define FIRST_BACKOFF_NS (20 * NS_PER_MS)
#define LAST_BACKOFF_NS (2 * NS_PER_S)
#define BUSY_BACKOFF_NS (250 * NS_PER_MS) /* The most after a connection lost with commands. */
#define STEADY_NS (NS_PER_S / 2) /* A source that drops us sooner is tried less and less often. */

static void start_patience(struct drive *drive)
{
	drive->outage = true;
	drive->patient = !drive->taken;
	countdown_start(&drive->patience, drive->device.loop,
			drive->patient ? min_u64(drive->device.config.timeout_ns, PATIENCE_NS) : 0);
}

static void lose_patience(struct countdown *patience)
{
	struct drive *drive = container_of(patience, struct drive, patience);

	/* A connection may finish its try. drained() comes back here if that fails. */
	if (drive->link == LINK_UP || (drive->link == LINK_DRAINING && drive->patient))
		return;
	if (drive->replay.hung_up && drive->patient) {
		/* The server takes connections, and may well answer what has not been sent yet. */
		drive->replay.hung_up = false;
		queue_give_up_replay(drive);
		start_patience(drive);
	} else {
		drive->patient = false;
		queue_fail_waiting(drive, -EIO);
	}
}

void link_end_outage(struct drive *drive)
{
	if (drive->link != LINK_UP)
		return;
	drive->outage = false;
	countdown_stop(&drive->patience);
}

/* A driver may end a sync or an optional command by itself, which says nothing of the server. */
void link_note_result(struct drive *drive, enum io_op op, int64_t result)
{
	if (drive->link != LINK_UP || op == IO_SYNC || result == -ENOTSUP)
		return;
	drive->answered = true;
	link_end_outage(drive);
}

void medium_lost(struct medium *medium, enum medium_loss loss, const char *cause)
{
	struct device *device = medium->device;
	struct drive *drive = drive_of(device);

	if (drive->link != LINK_UP)
		return;
	drive->link = LINK_DRAINING;
	drive->taken = loss == MEDIUM_TAKEN;
	health_note_fault(drive, "%s", cause);
	if (drive->taken) {
		device->foreign = true;
		health_tell_watchers(drive);
	}
	if (!drive->outage || drive->taken)
		start_patience(drive);
	if (drive->answered || loop_now_ns(device->loop) - drive->joined_ns >= STEADY_NS)
		drive->backoff_ns = 0;
	else if (drive->flying_count)
		drive->backoff_ns = min_u64(drive->backoff_ns, BUSY_BACKOFF_NS / 2);
	link_drain(drive);
}

void medium_doubted(struct medium *medium)
{
	health_tell_watchers(drive_of(medium->device));
}

void link_drain(struct drive *drive)
{
	if (drive->link == LINK_DRAINING && !drive->flying_count)
		loop_defer(drive->device.loop, &drive->link_step);
}

static void drained(struct task *task)
{
	struct drive *drive = container_of(task, struct drive, link_step);

	if (drive->changes > drive->synced_changes && !drive->stopped)
		health_latch(drive, -ENOTCONN);
	drive->synced_changes = drive->changes; /* Nothing can sync them now. */
	drive->link = LINK_STOPPING;
	if (!countdown_running(&drive->patience))
		lose_patience(&drive->patience);
	drive->driver->stop(drive->medium, &drive->medium_stopped);
}

static void go_down(struct drive *drive)
{
	struct loop *loop = drive->device.loop;

	drive->link = LINK_DOWN;
	if (drive->stopped) {
		countdown_cancel(&drive->watchdog);
		countdown_cancel(&drive->patience);
		timer_cancel(&drive->shared_sync.idle);
		timer_cancel(&drive->retry);
		loop_defer(loop, drive->stopped);
	} else if (!drive->taken) {
		drive->backoff_ns =
			min_u64(max_u64(2 * drive->backoff_ns, FIRST_BACKOFF_NS), LAST_BACKOFF_NS);
		loop_arm(loop, &drive->retry, drive->backoff_ns);
	}
}

static void medium_stopped(struct task *task)
{
	go_down(container_of(task, struct drive, medium_stopped));
}

static void reopen_work(struct job *job)
{
	struct drive *drive = container_of(job, struct drive, reopen);

	if (drive->medium)
		drive->driver->close(drive->medium);
	drive->reopen_err =
		drive->driver->open(&drive->device.config, &drive->medium, &drive->reopen_error);
	if (drive->reopen_err)
		drive->medium = NULL;
}

static int join(struct drive *drive, struct error *error)
{
	drive->medium->driver = drive->driver;
	drive->medium->device = &drive->device;
	drive->medium->loop = drive->device.loop;
	drive->link = LINK_UP;
	drive->answered = false;
	drive->joined_ns = loop_now_ns(drive->device.loop);

	int err = drive->driver->start(drive->medium);

	if (err) {
		drive->link = LINK_DOWN;
		return error_set(error, err, "cannot start: %s", strerror(-err));
	}
	return 0;
}

static void warn_not_durable(const struct device *device)
{
	log_warning("backend \"%s\" is not durable: its server offers neither FLUSH nor FUA, so a "
		    "power cut there can lose flushed writes; turn FLUSH on (for nbd-server, "
		    "flush = true)",
		    device->config.name);
}

static int rejoin(struct drive *drive, struct error *error)
{
	struct device *device = &drive->device;
	struct medium *medium = drive->medium;

	if (medium->size_bytes != device->size_bytes)
		return error_set(error, -EINVAL, "it is back with %ju bytes instead of %ju",
				 (uintmax_t)medium->size_bytes, (uintmax_t)device->size_bytes);
	if (strcmp(medium->identity, device->identity) != 0)
		return error_set(error, -EINVAL, "another source has taken its place");
	if (medium->alignment_bytes > device->alignment_bytes)
		return error_set(error, -EINVAL, "it is back with larger sectors");
	if (medium->read_only && !device->read_only)
		return error_set(error, -EROFS, "it is back, but read-only");
	if (medium->tls < device->tls)
		return error_set(error, -ENOKEY,
				 "it is back, but the authority that verified it is gone; put that "
				 "back");

	/* Dirty data is safer on it than in RAM, so it is used as it would be at a start. */
	if (medium->cannot_sync && !device->cannot_sync && !device->read_only)
		warn_not_durable(device);
	device->cannot_sync = medium->cannot_sync && !device->read_only;
	device->tls = medium->tls;
	return join(drive, error);
}

static void reopen_done(struct job *job)
{
	struct drive *drive = container_of(job, struct drive, reopen);

	drive->replay.hung_up = false;
	if (drive->stopped) {
		go_down(drive);
	} else if (drive->reopen_err || rejoin(drive, &drive->reopen_error)) {
		health_note_fault(drive, "%s", drive->reopen_error.message);
		go_down(drive);
	} else {
		/* Anything may have happened to it meanwhile. */
		health_tell_watchers(drive);
		drive->device.foreign = drive->taken;
		/* Commands that are sent again show for themselves whether it works. */
		if (!queue_has_suspects(drive)) {
			drive->reads_failing = drive->writes_failing = false;
			health_note_recovery(drive);
		}
		queue_dispatch(drive);
	}
}

static void retry(struct timer *timer)
{
	struct drive *drive = container_of(timer, struct drive, retry);

	if (!drive->opener)
		drive->opener = worker_create(drive->device.loop);
	if (!drive->opener) {
		go_down(drive);
		return;
	}
	drive->link = LINK_OPENING;
	worker_submit(drive->opener, &drive->reopen);
}

void link_retake(struct drive *drive)
{
	if (!drive->taken)
		return;
	list_for_each (watcher, &drive->device.watchers, struct device_watcher, link)
		if (watcher->forfeit)
			watcher->forfeit(watcher);
	drive->taken = false;
	drive->backoff_ns = 0;
	if (drive->link == LINK_DOWN && !drive->stopped)
		go_down(drive);
}

int link_start(struct drive *drive, struct error *error)
{
	const struct device *device = &drive->device;

	if (device->cannot_sync)
		warn_not_durable(device);
	if (device->tls == TLS_UNVERIFIED)
		log_warning(
			"backend \"%s\" is unverified: TLS encrypts it, but any server is "
			"accepted; name an authority with tls-certificates, or set tls-verify = "
			"yes",
			device->config.name);
	if (device->tls == TLS_KEYS_UNUSED)
		log_warning("backend \"%s\" is unencrypted: its TLS keys are ignored; begin its "
			    "source with nbds in place of nbd",
			    device->config.name);
	return join(drive, error);
}

void link_stop(struct drive *drive)
{
	bool stuck = drive->flying_count && drive->driver->abort;

	if (drive->link == LINK_UP)
		drive->link = LINK_DRAINING;
	if (drive->link == LINK_DOWN)
		go_down(drive);
	else if (stuck)
		drive->driver->abort(drive->medium);
	link_drain(drive);
}

void link_init(struct drive *drive)
{
	drive->link = LINK_DOWN;
	drive->patience.expired = lose_patience;
	drive->retry.fire = retry;
	drive->link_step.run = drained;
	drive->medium_stopped.run = medium_stopped;
	drive->reopen = (struct job){.work = reopen_work, .done = reopen_done};
}
