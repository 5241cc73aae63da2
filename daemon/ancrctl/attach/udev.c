/* Through sysfs and udevadm, which work alike for systemd's udev and for eudev. */
#include "daemon/ancrctl/attach/udev.h"

#include <fcntl.h>
#include <spawn.h>
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

void udev_trigger(int index)
{
	char path[64];
	int fd;

	snprintf(path, sizeof(path), "/sys/block/nbd%d/uevent", index);
	fd = open(path, O_WRONLY | O_CLOEXEC);
	if (fd >= 0) {
		dprintf(fd, "change");
		close(fd);
	}
}

void udev_settle(void)
{
	char *command[] = {(char[]){"udevadm"}, (char[]){"settle"}, (char[]){"--timeout=10"}, NULL};
	pid_t child;

	if (access("/run/udev/control", W_OK) == 0 &&
	    posix_spawnp(&child, command[0], NULL, NULL, command, environ) == 0)
		waitpid(child, NULL, 0);
}
