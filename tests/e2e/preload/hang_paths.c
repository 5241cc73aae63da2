/*
 * For LD_PRELOAD: a file system that hangs. While there is a file PATH.hangs, stat() of PATH and
 * pwrite() to it wait, and make a file PATH.waits.
 */
#undef _FILE_OFFSET_BITS
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

static void wait_for(const char *path)
{
	char gate[PATH_MAX + 8], sign[PATH_MAX + 8];

	snprintf(gate, sizeof(gate), "%s.hangs", path);
	snprintf(sign, sizeof(sign), "%s.waits", path);
	while (!access(gate, F_OK)) {
		mknod(sign, S_IFREG | 0600, 0);
		usleep(10000);
	}
}

/* NOLINTBEGIN(readability-inconsistent-declaration-parameter-name): libc's are reserved. */
int stat64(const char *path, struct stat64 *status)
{
	wait_for(path);
	return fstatat64(AT_FDCWD, path, status, 0);
}

ssize_t pwrite64(int fd, const void *data, size_t size_bytes, off64_t offset_bytes)
{
	char link[32], path[PATH_MAX] = "";

	snprintf(link, sizeof(link), "/proc/self/fd/%d", fd);
	if (readlink(link, path, sizeof(path) - 1) > 0)
		wait_for(path);
	return pwritev64(fd, &(struct iovec){(void *)data, size_bytes}, 1, offset_bytes);
}
/* NOLINTEND(readability-inconsistent-declaration-parameter-name) */
