/* An open file or block device, shared by the files that make up its driver. */
#pragma once

#include "blkmap/device.h"
#include "blkmap/drivers/file/stack.h"
#include "util/worker.h"

enum presence {
	FILE_PRESENT,
	FILE_SHRUNK,
	FILE_DELETED,
	FILE_REPLACED, /* Its path leads to something else. */
};

/* The source, or something that it lies on, as it was when it was opened. */
struct file_layer {
	int fd; /* Negative if it is out of our reach. */
	uint64_t needed_bytes;
	bool named;
};

struct file {
	struct driver_handle handle;
	int fd;
	bool is_block_device;
	struct stack stack;
	struct file_layer layers[STACK_MAX_LAYERS]; /* The first has `fd` itself. */
	const char *path;			    /* NULL if it was not opened by a name. */
	enum presence presence;			    /* As last seen. The loop's. */
	/*
	 * O_DIRECT cannot write a last, partial sector without making the file grow. So the page
	 * that holds one goes through a second descriptor, and the page cache.
	 */
	int tail_fd;
	uint64_t tail_offset_bytes; /* The size, if there is no such page. */
	struct worker *worker;	    /* Its own, so that a hung disk holds up no other. */
};

static inline struct file *file_of(struct driver_handle *handle)
{
	return container_of(handle, struct file, handle);
}

/* claim.c: open and lock the layers, and close them again. */
int file_claim(struct file *file, const struct device_config *config, struct error *error);
void file_release(struct file *file);

/* identity.c */
void file_identify(struct file *file);

/* presence.c. `path` must outlive the file. */
void file_note_presence(struct file *file, const char *path);
/* Three checks, each more thorough. Before every write: one system call, and none for a disk. */
enum presence file_check_quickly(const struct file *file);
/* After a transfer that fell short. */
enum presence file_check_size(const struct file *file);
/* Checks the path and the layers below, so it may block. */
enum presence file_check_fully(const struct file *file);

/* open.c */
int file_open(const struct device_config *config, struct driver_handle **handle,
	      struct error *error);
void file_close(struct driver_handle *handle);
