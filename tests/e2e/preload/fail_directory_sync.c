/* For LD_PRELOAD: fsync() of a directory fails while the file $FAIL_WHILE exists. */
#include <errno.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

int fsync(int fd)
{
	const char *trigger = getenv("FAIL_WHILE");
	struct stat status;

	if (trigger && !access(trigger, F_OK) && !fstat(fd, &status) && S_ISDIR(status.st_mode)) {
		errno = EIO;
		return -1;
	}
	return (int)syscall(SYS_fsync, fd);
}
