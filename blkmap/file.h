/* An open file or block device, as file_open.c hands it to file_driver.c. */
#pragma once

#include "blkmap/device.h"
#include "util/worker.h"

enum presence {
	FILE_PRESENT,
	FILE_SHRUNK,
	FILE_DELETED,
	FILE_REPLACED, /* Its path leads to something else. */
};

struct file {
	struct medium medium;
	int fd;
	bool is_block_device;
	const char *path;	/* NULL if it was opened without a name. */
	enum presence presence; /* As last seen. The loop's. */
	/*
	 * O_DIRECT cannot write a last, partial sector without making the file grow. So the page
	 * that holds one goes through a second descriptor, and the page cache.
	 */
	int tail_fd;
	uint64_t tail_offset_bytes; /* The size, if there is no such page. */
	struct worker *worker;	    /* Its own, so that a hung disk holds up no other. */
};

static inline struct file *file_of(struct medium *medium)
{
	return container_of(medium, struct file, medium);
}

/* Three checks, each more thorough. Before every write: one system call, and none for a disk. */
enum presence file_glance(const struct file *file);
/* After a transfer that fell short. */
enum presence file_measure(const struct file *file);
/* Looks up the path too, so it may block. */
enum presence file_look(const struct file *file);

int file_open(const struct device_config *config, struct medium **medium, struct error *error);
void file_close(struct medium *medium);
