/*
 * Three kinds of lock. The first two are shared locks of the open file description: each party
 * first takes its own, and then looks for those of others, so one of two always sees the other.
 *
 *   QEMU's   Byte 100 + N says "I do N", and byte 200 + N "nobody else may" (block/file-posix.c).
 *   Ours     Two ranges far beyond those say which bytes are used, and which are written. So two
 *            servers can have different parts of one file or disk.
 *   flock    All that older servers know. Not kept on a block device, where udev waits for it.
 */
#include "blkmap/drivers/file/locks.h"

#include <errno.h>
#include <glob.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <unistd.h>

#include "blkmap/drivers/file/stack.h"

enum qemu_byte {
	QEMU_READS = 100,
	QEMU_WRITES = 101,
	QEMU_RESIZES = 103,
	QEMU_BARS_WRITES = 201,
	QEMU_BARS_RESIZES = 203,
};

#define RANGE_BYTES ((off_t)1 << 61)
#define USED_BASE RANGE_BYTES
#define WRITTEN_BASE (2 * RANGE_BYTES)

static struct flock one_byte(enum qemu_byte byte)
{
	return (struct flock){.l_start = byte, .l_len = 1};
}

static struct flock range(off_t base, const struct footprint *bytes)
{
	uint64_t start = min_u64(bytes->offset_bytes, RANGE_BYTES - 1);
	uint64_t length = min_u64(max_u64(bytes->length_bytes, 1), RANGE_BYTES - start);

	return (struct flock){.l_start = base + (off_t)start, .l_len = (off_t)length};
}

/* An exclusive lock in the way shows in the tests that follow. A file system may have no locks. */
static void take(int fd, struct flock lock)
{
	lock.l_type = F_RDLCK;
	fcntl(fd, F_OFD_SETLK, &lock);
}

static struct lock_conflict test(int fd, struct flock wanted, enum lock_owner owner)
{
	struct flock found = wanted;

	found.l_type = F_WRLCK;
	if (fcntl(fd, F_OFD_GETLK, &found) || found.l_type == F_UNLCK)
		return (struct lock_conflict){0};
	return (struct lock_conflict){
		.owner = found.l_start && found.l_len ? owner : LOCK_OWNER_UNKNOWN,
		.byte = found.l_start > wanted.l_start ? found.l_start : wanted.l_start,
	};
}

static struct lock_conflict test_qemu(int fd, bool writing)
{
	static const enum qemu_byte hostile[] = {QEMU_WRITES, QEMU_RESIZES, QEMU_BARS_WRITES};
	struct lock_conflict conflict = {0};

	for (size_t i = 0; !conflict.owner && i < ARRAY_SIZE(hostile); i++)
		if (writing || hostile[i] != QEMU_BARS_WRITES)
			conflict = test(fd, one_byte(hostile[i]), LOCK_OWNER_QEMU);
	return conflict;
}

static struct lock_conflict test_servers(int fd, const struct footprint *bytes, bool writing)
{
	return test(fd, range(writing ? USED_BASE : WRITTEN_BASE, bytes), LOCK_OWNER_ANCRD);
}

/* Servers on other parts hold QEMU's bytes too, but for the first. */
static bool has_only_servers(int fd)
{
	return test_servers(fd, &(struct footprint){.length_bytes = UINT64_MAX}, true).owner &&
	       !test(fd, one_byte(QEMU_READS), LOCK_OWNER_QEMU).owner;
}

struct lock_conflict locks_test(int fd, const struct footprint *bytes, bool writing)
{
	struct lock_conflict conflict = test_servers(fd, bytes, writing);

	return conflict.owner || has_only_servers(fd) ? conflict : test_qemu(fd, writing);
}

static struct lock_conflict take_flock(int fd, bool exclusive, bool keep)
{
	if (flock(fd, (exclusive ? LOCK_EX : LOCK_SH) | LOCK_NB) && errno == EWOULDBLOCK)
		return (struct lock_conflict){.owner = LOCK_OWNER_UNKNOWN, .is_flock = true};
	if (!keep)
		flock(fd, LOCK_UN);
	return (struct lock_conflict){0};
}

struct lock_conflict locks_take(int fd, const struct footprint *bytes, bool writing, bool whole)
{
	/* Locks that we held only for a moment could still make the rightful owner fail. */
	struct lock_conflict conflict = locks_test(fd, bytes, writing);

	if (conflict.owner)
		return conflict;
	take(fd, range(USED_BASE, bytes));
	if (writing) {
		take(fd, range(WRITTEN_BASE, bytes));
		take(fd, one_byte(QEMU_WRITES));
	}
	if (whole)
		take(fd, one_byte(QEMU_READS));
	take(fd, one_byte(QEMU_BARS_WRITES));
	take(fd, one_byte(QEMU_BARS_RESIZES));
	conflict = locks_test(fd, bytes, writing);
	return conflict.owner ? conflict : take_flock(fd, writing && whole, bytes->inode);
}

/* As in "lock:\t1: OFDLCK ADVISORY  READ -1 fe:00:1234 100 101", where the last may be "EOF". */
static bool shows_lock(const char *line, const struct lock_conflict *conflict)
{
	char kind[16], first[24], last[24];

	if (sscanf(line, "lock: %*s %15s %*s %*s %*s %*s %23s %23s", kind, first, last) != 3)
		return false;
	if (conflict->is_flock != !strcmp(kind, "FLOCK"))
		return false;
	return strtoll(first, NULL, 10) <= conflict->byte &&
	       (!strcmp(last, "EOF") || conflict->byte <= strtoll(last, NULL, 10));
}

static pid_t owner_if_locked(const char *fdinfo, const struct footprint *bytes,
			     const struct lock_conflict *conflict)
{
	pid_t pid = (pid_t)strtol(fdinfo + strlen("/proc/"), NULL, 10);
	FILE *stream = fopen(fdinfo, "re");
	char line[256], link[64];
	bool locked = false;
	struct stat status;

	if (!stream)
		return 0;
	while (!locked && fgets(line, sizeof(line), stream))
		locked = shows_lock(line, conflict);
	fclose(stream);
	snprintf(link, sizeof(link), "/proc/%d/fd/%s", pid, basename(fdinfo));
	return locked && !stat(link, &status) && footprint_lies_on(bytes, &status) ? pid : 0;
}

/* The kernel gives no process for a lock of an open file description, even in /proc/locks. */
pid_t locks_find_owner(const struct footprint *bytes, const struct lock_conflict *conflict)
{
	pid_t owner = 0;
	glob_t found;

	if (glob("/proc/[0-9]*/fdinfo/*", GLOB_NOSORT, NULL, &found))
		return 0;
	for (size_t i = 0; i < found.gl_pathc && (!owner || owner == getpid()); i++) {
		pid_t pid = owner_if_locked(found.gl_pathv[i], bytes, conflict);

		owner = pid ? pid : owner;
	}
	globfree(&found);
	return owner;
}
