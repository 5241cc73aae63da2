/*
 * A file's synced bytes are kept in a copy. A second link to the file keeps it, and the number of
 * its inode, after it has left the directory.
 */
#include "tests/rig/schedule/state_files.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "daemon/layout/dirty_flags.h"
#include "daemon/layout/state.h"
#include "daemon/tier/token.h"
#include "util/file.h"

#define MAX_FILE_BYTES (64 * KIB)

static struct schedule *watched;
static double failure_chance;

/* Each is a directory in the schedule's folder. */
static int state_fd;   /* The server's. */
static int entries_fd; /* Links, under the names that the last sync of that one saw. */
static int copies_fd;  /* By inode: NUMBER has the synced bytes, and NUMBER.link is the file. */

struct file_name {
	char text[32];
};

static struct file_name copy_name(int folder_fd, const char *file, const char *suffix)
{
	struct file_name name;
	struct stat status;

	if (fstatat(folder_fd, file, &status, AT_EMPTY_PATH))
		abort();
	snprintf(name.text, sizeof(name.text), "%ju%s", (uintmax_t)status.st_ino, suffix);
	return name;
}

/* In the order of their names, which no file system can change. */
static void for_each_file(int folder_fd, void (*visit)(int folder_fd, const char *file))
{
	struct dirent **entries;
	int count = scandirat(folder_fd, ".", &entries, NULL, alphasort);

	assert(count >= 0);
	for (int i = 0; i < count; i++) {
		if (entries[i]->d_name[0] != '.')
			visit(folder_fd, entries[i]->d_name);
		free(entries[i]);
	}
	free(entries);
}

static void remove_file(int folder_fd, const char *file)
{
	if (unlinkat(folder_fd, file, 0))
		abort();
}

/* From the state directory to its synced entries, or back. */
static void link_across(int folder_fd, const char *file)
{
	if (linkat(folder_fd, file, folder_fd == state_fd ? entries_fd : state_fd, file, 0))
		abort();
}

static void write_file(int folder_fd, const char *file, const char *data, size_t size_bytes)
{
	int fd = openat(folder_fd, file, O_WRONLY | O_CREAT | O_TRUNC, 0600);

	if (fd < 0 || file_write(fd, data, size_bytes) || close(fd))
		abort();
}

static void keep_copy(int folder_fd, const char *file)
{
	struct file_bytes bytes;

	if (file_read(folder_fd, file, MAX_FILE_BYTES, &bytes))
		abort();
	write_file(copies_fd, copy_name(folder_fd, file, "").text, bytes.data, bytes.size_bytes);
	free(bytes.data);
}

static void keep_inode(int folder_fd, const char *file)
{
	if (linkat(folder_fd, file, copies_fd, copy_name(folder_fd, file, ".link").text, 0) &&
	    errno != EEXIST)
		abort();
}

static void sync_entries(void)
{
	for_each_file(entries_fd, remove_file);
	for_each_file(state_fd, link_across);
}

/* Nothing tells a crash inside a job from one before or after it but the syncs that it has made. */
int fsync(int fd)
{
	struct stat status;

	if (fstat(fd, &status))
		return -1;
	if (watched->steps_left && one_in(watched, 40))
		crash_now(watched);
	if (rng_chance(&watched->rng, failure_chance)) {
		errno = EIO;
		return -1;
	}
	if (S_ISDIR(status.st_mode)) {
		sync_entries();
	} else {
		for_each_file(state_fd, keep_inode);
		keep_copy(copies_fd, copy_name(fd, "", ".link").text);
	}
	return 0;
}

int fdatasync(int fildes)
{
	return fsync(fildes);
}

void state_files_fail(struct schedule *schedule)
{
	failure_chance = 0.3;
	schedule->rig->writes_unrecorded = schedule->tier.size_bytes;
	schedule->rig->faults++;
}

void state_files_mend(void)
{
	failure_chance = 0;
}

/* Sectors beyond the synced size that have not landed read as zeroes. */
static void tear(int folder_fd, const char *file)
{
	static char torn[MAX_FILE_BYTES];
	struct file_bytes now, synced;

	if (file_read(folder_fd, file, MAX_FILE_BYTES, &now))
		abort();
	memset(torn, 0, now.size_bytes);
	if (!file_read(copies_fd, copy_name(folder_fd, file, "").text, MAX_FILE_BYTES, &synced))
		memcpy(torn, synced.data, synced.size_bytes);

	size_t size_bytes = synced.size_bytes;

	for (size_t at = 0; at < now.size_bytes; at += SECTOR_BYTES) {
		size_t bytes = min_u64(SECTOR_BYTES, now.size_bytes - at);

		if (one_in(watched, 2)) {
			memcpy(torn + at, now.data + at, bytes);
			size_bytes = max_u64(size_bytes, at + bytes);
		}
	}
	write_file(folder_fd, file, torn, size_bytes);
	keep_inode(folder_fd, file);
	keep_copy(folder_fd, file);
	free(now.data);
	free(synced.data);
}

void state_files_cut_power(void)
{
	if (one_in(watched, 2)) {
		for_each_file(state_fd, remove_file);
		for_each_file(entries_fd, link_across);
	}
	for_each_file(state_fd, tear);
	sync_entries();
}

bool state_files_may_vouch_for(uint64_t generation)
{
	return tier_token_read(&(struct state_dir){.fd = state_fd}) == generation ||
	       tier_token_read(&(struct state_dir){.fd = entries_fd}) == generation;
}

static ino_t layout_inode(int folder_fd)
{
	struct stat status;

	return fstatat(folder_fd, STATE_FILE, &status, 0) ? 0 : status.st_ino;
}

bool state_files_have_synced_layout(void)
{
	return layout_inode(state_fd) == layout_inode(entries_fd);
}

bool state_files_have_synced_latch(const struct disk *disk)
{
	const char record[] = {FLAG_LOST, FLAG_OF_BACKEND, disk->name[0], '\0'};
	struct file_bytes synced;

	if (file_read(copies_fd, copy_name(state_fd, DIRTY_FLAGS_FILE, "").text, MAX_FILE_BYTES,
		      &synced))
		return false;

	bool found = memmem(synced.data, synced.size_bytes, record, sizeof(record));

	free(synced.data);
	return found;
}

static int make_folder(const char *name)
{
	char path[PATH_MAX];

	snprintf(path, sizeof(path), "%s/%s", watched->folder, name);
	if (mkdir(path, 0700))
		abort();
	return open(path, O_RDONLY | O_DIRECTORY);
}

static void remove_folder(int fd, const char *name)
{
	char path[PATH_MAX];

	for_each_file(fd, remove_file);
	snprintf(path, sizeof(path), "%s/%s", watched->folder, name);
	if (close(fd) || rmdir(path))
		abort();
}

void state_files_create(struct schedule *schedule)
{
	watched = schedule;
	state_fd = make_folder("state");
	entries_fd = make_folder("entries");
	copies_fd = make_folder("copies");
	if (schedule->log.size_bytes) {
		schedule->rig->log.dirs[0] = (struct state_dir){.path = "state", .fd = state_fd};
		schedule->rig->log.dirs[1] =
			(struct state_dir){.path = "entries", .fd = entries_fd};
	}
}

void state_files_destroy(void)
{
	remove_folder(state_fd, "state");
	remove_folder(entries_fd, "entries");
	remove_folder(copies_fd, "copies");
}
