/* The warm-restart list as a file, in the format of docs/formats.md. All of it blocks. */
#pragma once

#include "daemon/layout/state.h"

#define WARM_FILE "warm"
#define WARM_VERSION 1

/* A container's name at its number, or "". */
struct warm_names {
	uint32_t count;
	char (*of)[NAME_BYTES];
};

struct warm_entry {
	block_key key;
	float value; /* The higher, the sooner it is read back. */
};

struct warm_writer {
	const struct state_dir *dir;
	int fd;
	uint32_t crc;
	int err; /* The first; nothing more is written after it. */
};

void warm_write_begin(struct warm_writer *writer, const struct state_dir *dir, uint32_t block_bytes,
		      const struct warm_names *names);
void warm_write_entries(struct warm_writer *writer, const struct warm_entry *entries, size_t count);

/* Put the new list in place of the old, unless there was an error. Returns that, or 0. */
int warm_write_end(struct warm_writer *writer);

/* Neighbouring blocks, to be read at once. */
struct warm_run {
	block_key first;
	uint32_t blocks;
	float value;
};

struct warm_plan {
	uint32_t block_bytes; /* As it was when the list was saved. */
	struct warm_names names;
	struct warm_run *runs; /* In the order to read them. */
	size_t run_count;
};

/*
 * Plan to read the most valuable blocks that fit in `room_bytes`. Returns 0, -ENOENT, -EBADMSG,
 * -EPROTONOSUPPORT or another negative errno. The plan is to be cleared in any case.
 */
int warm_plan_read(struct warm_plan *plan, const struct state_dir *dir, uint64_t room_bytes);
void warm_plan_clear(struct warm_plan *plan);
