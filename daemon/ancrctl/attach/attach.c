/* Starting and ending a device's keeper. */
#include "daemon/ancrctl/attach/attach.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <syslog.h>
#include <unistd.h>

#include "daemon/ancrctl/attach/keeper.h"
#include "daemon/ancrctl/attach/symlink.h"
#include "daemon/ancrctl/attach/sysfs.h"
#include "daemon/ancrctl/attach/udev.h"
#include "util/socket.h"

#define WAIT_STEP_US 10000
#define WAIT_STEPS 1000
#define OUTCOME_FD 3

/* What the keeper tells the command that started it. */
struct outcome {
	int err;
	struct attachment attachment;
	struct error error;
};

static_assert(sizeof(struct outcome) <= PIPE_BUF, "an outcome crosses the pipe in one piece");

static uint64_t whole_seconds(uint64_t ns)
{
	return (ns + NS_PER_S - 1) / NS_PER_S;
}

/* Hold on to nothing of the caller's: no terminal, no pipe that it reads to the end, no folder. */
static bool leave_caller(int outcome_fd)
{
	int null = dup2(outcome_fd, OUTCOME_FD) < 0 ? -1 : open("/dev/null", O_RDWR);
	sigset_t none;

	for (int fd = 0; fd < OUTCOME_FD; fd++)
		dup2(null, fd);
	closefrom(OUTCOME_FD + 1);
	sigemptyset(&none);
	sigprocmask(SIG_SETMASK, &none, NULL);
	signal(SIGTERM, SIG_DFL);
	signal(SIGPIPE, SIG_IGN);
	return null >= 0 && setsid() >= 0 && chdir("/") == 0;
}

static int keep(struct keeper *keeper)
{
	struct outcome outcome = {0};
	int err = outcome.err = keeper_attach(keeper, &outcome.error);

	if (!err) {
		int index = keeper->device.index;

		outcome.attachment = (struct attachment){
			index, getpid(), keeper->device.size_bytes,
			.linked = !symlink_create(keeper->target.container, index, &outcome.error)};
		udev_trigger(index); /* Its rules tell systemd of the link. */
		prctl(PR_SET_NAME, keeper_name(index).text);
		/* Memory that we ask for must not wait for writes to the device that we mend. */
		prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0);
		openlog("ancrctl", LOG_PID, LOG_DAEMON);
	}
	/* If the command has been interrupted, the device needs its keeper all the same. */
	(void)!write(OUTCOME_FD, &outcome, sizeof(outcome));
	close(OUTCOME_FD);
	if (!err)
		err = keeper_run(keeper);
	keeper_release(keeper);
	return err;
}

static int start_keeper(struct keeper *keeper, struct attachment *attachment, struct error *error)
{
	struct outcome outcome;
	int ends[2];
	pid_t child;

	if (pipe(ends) < 0)
		return error_set(error, -errno, "cannot make a pipe: %m");
	child = fork();
	if (!child)
		_exit(leave_caller(ends[1]) && !keep(keeper) ? EXIT_SUCCESS : EXIT_FAILURE);
	close(ends[1]);
	if (child < 0 || read(ends[0], &outcome, sizeof(outcome)) != sizeof(outcome))
		outcome = (struct outcome){.err = -ECHILD, .error = {"cannot start the keeper"}};
	close(ends[0]);

	*attachment = outcome.attachment;
	*error = outcome.error;
	return outcome.err;
}

static int open_device(int index, int flags)
{
	char path[32];

	snprintf(path, sizeof(path), "/dev/nbd%d", index);
	return open(path, O_RDONLY | O_CLOEXEC | flags);
}

/* The first open reads the partition table, which is best done while the server is there. */
static void scan_partitions(int index)
{
	int fd = open_device(index, 0);

	if (fd >= 0)
		close(fd);
}

static int refuse_second_device(const char *container, const char *tag, struct error *error)
{
	int index = sysfs_find(tag);

	if (index < 0)
		return 0;
	if (sysfs_keeper(index))
		return error_set(error, -EEXIST, "\"%s\" is already attached as /dev/nbd%d",
				 container, index);
	udev_settle(); /* It may be the last to hold the device. */
	if (!sysfs_has_tag(index, tag))
		return 0;
	return error_set(error, -EEXIST,
			 "\"%s\" is still /dev/nbd%d, which was cut off or has lost its keeper; "
			 "unmount and detach it first",
			 container, index);
}

int attach(const struct link_target *target, const struct attach_options *options,
	   struct attachment *attachment, struct error *error)
{
	struct device_tag tag = sysfs_tag(target->control_path, target->container);
	char control_path[PATH_MAX];
	struct keeper keeper = {
		.target = {control_path, target->container},
		.device = {.index = options->index,
			   .tag = tag.text,
			   .sector_bytes = options->sector_bytes,
			   .timeout_s = whole_seconds(options->timeout_ns),
			   .reconnect_timeout_s = whole_seconds(options->reconnect_timeout_ns)},
		.connections = options->connections,
	};

	if (refuse_second_device(target->container, tag.text, error))
		return -EEXIST;
	if (!realpath(target->control_path, control_path))
		return error_set(error, -errno, "cannot find %s: %m", target->control_path);
	if (options->index != KERNEL_ANY_DEVICE)
		udev_settle(); /* The kernel refuses a device that anybody has open. */

	int err = start_keeper(&keeper, attachment, error);

	if (err)
		return err;
	scan_partitions(attachment->index);
	udev_settle(); /* Until then the file system's label may lead to an old copy of it. */
	return 0;
}

static bool server_is_up(const struct link_target *target)
{
	struct error error;
	int fd = socket_connect_unix(target->control_path, &error);

	return fd >= 0 && close(fd) == 0;
}

/* Returns a descriptor that keeps anybody from mounting the device, or a negative errno. */
static int claim_and_flush(const struct link_target *target, int index, struct error *error)
{
	unsigned write_out =
		SYNC_FILE_RANGE_WAIT_BEFORE | SYNC_FILE_RANGE_WRITE | SYNC_FILE_RANGE_WAIT_AFTER;
	int fd = open_device(index, O_EXCL);
	int err;

	if (fd < 0 && errno == EBUSY)
		return error_set(error, -EBUSY,
				 "/dev/nbd%d is mounted or held; unmount it, or use --force",
				 index);
	if (fd < 0)
		return error_set(error, -errno, "cannot open /dev/nbd%d: %m", index);

	/* A stopped server has flushed already, and a FLUSH would only wait for its return. */
	if ((server_is_up(target) ? fsync(fd) : sync_file_range(fd, 0, 0, write_out)) == 0)
		return fd;
	err = error_set(error, -errno, "cannot flush /dev/nbd%d: %m; --force detaches it anyway",
			index);
	close(fd);
	return err;
}

/* Through /proc, whose numbers may be those of another PID namespace than ours. */
static int end_process(pid_t pid)
{
	char path[32];
	int fd, err;

	snprintf(path, sizeof(path), "/proc/%d", pid);
	fd = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	if (fd < 0)
		return -errno;
	err = syscall(SYS_pidfd_send_signal, fd, SIGTERM, NULL, 0) < 0 ? -errno : 0;
	close(fd);
	return err;
}

/* The keeper goes first, or it would take the disconnection for something to mend. */
static int disconnect(struct kernel *kernel, const char *container, int index, struct error *error)
{
	pid_t keeper = sysfs_keeper(index);

	if (keeper && end_process(keeper) == -EPERM)
		return error_set(error, -EPERM, "only root may detach a kernel device");
	symlink_remove(container, index);
	return kernel_disconnect(kernel, index, error);
}

int detach(const struct link_target *target, bool force, int *index, struct error *error)
{
	struct device_tag tag = sysfs_tag(target->control_path, target->container);
	struct kernel kernel = {0};
	int claim = -1;
	int err = kernel_open(&kernel, error);

	if (err) {
		error_prefix(error, "\"%s\" is not attached", target->container);
		return err;
	}
	symlink_prune();
	*index = sysfs_find(tag.text);
	if (*index < 0)
		err = error_set(error, -ENOENT, "\"%s\" is not attached", target->container);
	if (!err && !force) {
		claim = claim_and_flush(target, *index, error);
		err = claim < 0 ? claim : 0;
	}
	if (!err)
		err = disconnect(&kernel, target->container, *index, error);
	kernel_close(&kernel);
	if (claim < 0)
		return err;

	/* udev may have it open for a moment, and an attach that follows should find it free. */
	close(claim);
	for (int i = 0; !err && i < WAIT_STEPS && sysfs_has_tag(*index, tag.text); i++)
		usleep(WAIT_STEP_US);
	return err;
}

int attach_await_size(int index, uint64_t size_bytes, struct error *error)
{
	for (int i = 0; i < WAIT_STEPS; i++) {
		if (sysfs_size_bytes(index) >= align_down(size_bytes, sysfs_sector_bytes(index)))
			return 0;
		usleep(WAIT_STEP_US);
	}
	return error_set(error, -ETIMEDOUT,
			 "/dev/nbd%d still has its old size; detach it and attach it again", index);
}
