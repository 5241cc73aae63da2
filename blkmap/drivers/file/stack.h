/*
 * What lies below a local source: a partition is a range of its disk, and a loop device a range of
 * a file or of another device. Two sources are the same storage where their lowest layers overlap.
 * Everything here may block.
 */
#pragma once

#include <limits.h>
#include <sys/stat.h>

#include "blkmap/footprint.h"

#define STACK_MAX_LAYERS 16

struct stack {
	unsigned count;
	struct footprint layers[STACK_MAX_LAYERS]; /* The source's bytes in each; itself first. */
	dev_t last_loop;			   /* The lowest loop device, or 0. */
};

static inline const struct footprint *stack_bottom(const struct stack *stack)
{
	return &stack->layers[stack->count - 1];
}

/* All of a file or block device. */
struct footprint footprint_of(const struct stat *status);
struct footprint footprint_of_device(dev_t device);
bool footprint_lies_on(const struct footprint *footprint, const struct stat *status);

/* False if there are too many layers. */
bool stack_trace(struct stack *stack, struct footprint top);

/* A layer's name, as far as the kernel knows; it may lead elsewhere or nowhere. */
void stack_path(const struct stack *stack, unsigned layer, char path[PATH_MAX]);

/* Open a layer for reading, with these flags too. Returns a descriptor or a negative errno. */
int stack_open(const struct stack *stack, unsigned layer, int flags);

/* The first line of one of a block device's attributes in sysfs; false if absent or empty. */
bool sysfs_text(dev_t device, const char *name, char *value, int size);
uint64_t sysfs_number(dev_t device, const char *name); /* 0 if absent. */
dev_t sysfs_parse_device(const char *text);	       /* From "MAJOR:MINOR", or 0. */
dev_t sysfs_disk_of(dev_t partition);		       /* 0 if it is no partition. */
