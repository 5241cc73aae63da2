/*
 * Entries are written as the cache's slots come, and put in order only when read back. So saving
 * needs no memory to speak of, and sorting takes its share while the cache is still empty.
 * That share depends on the cache's size, and not on the list's.
 */
#include "daemon/admin/warm_list.h"

#include <endian.h>
#include <errno.h>
#include <fcntl.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>
#include <zlib.h>

#include "util/file.h"

#define MAGIC "ancrwarm"
#define ENTRY_BYTES 12
#define PIECE_ENTRIES 4096
#define MAX_FILE_BYTES ((uint64_t)POLICY_MAX_BLOCKS * ENTRY_BYTES + 2 * MIB)
#define MAX_RUN_BYTES (256 * KIB)

/* Runs are read in this many passes of falling value, each in order of offset to spare seeks. */
#define PASSES 8

struct header {
	char magic[8];
	uint32_t version;
	uint32_t block_bytes;
	uint32_t name_count;
};

union float_bits {
	float value;
	uint32_t bits;
};

static void put(struct warm_writer *writer, const void *data, size_t size_bytes)
{
	if (writer->err || !size_bytes)
		return;
	writer->crc = (uint32_t)crc32_z(writer->crc, data, size_bytes);
	writer->err = file_write(writer->fd, data, size_bytes);
}

static bool is_warm_list(const char *head, size_t size_bytes)
{
	return !strncmp(head, MAGIC, strlen(MAGIC));
}

void warm_write_begin(struct warm_writer *writer, const struct state_dir *dir, uint32_t block_bytes,
		      const struct warm_names *names)
{
	struct header header = {MAGIC, htole32(WARM_VERSION), htole32(block_bytes),
				htole32(names->count)};
	int fd = state_dir_draft(dir, WARM_FILE, is_warm_list);

	*writer = (struct warm_writer){.dir = dir, .fd = fd, .err = fd < 0 ? fd : 0};
	put(writer, &header, sizeof(header));
	put(writer, names->of, (size_t)names->count * NAME_BYTES);
}

void warm_write_entries(struct warm_writer *writer, const struct warm_entry *entries, size_t count)
{
	uint8_t bytes[PIECE_ENTRIES * ENTRY_BYTES];
	size_t used = 0;

	for (size_t i = 0; i < count; i++) {
		uint64_t key = htole64(entries[i].key);
		uint32_t value = htole32((union float_bits){entries[i].value}.bits);

		memcpy(mempcpy(bytes + used, &key, sizeof(key)), &value, sizeof(value));
		used += ENTRY_BYTES;
		if (used == sizeof(bytes) || i + 1 == count) {
			put(writer, bytes, used);
			used = 0;
		}
	}
}

int warm_write_end(struct warm_writer *writer)
{
	uint32_t crc = htole32(writer->crc);
	bool in_doubt;

	put(writer, &crc, sizeof(crc));
	if (!writer->err)
		return state_dir_publish(writer->dir, WARM_FILE, writer->fd, &in_doubt);
	if (writer->fd >= 0)
		state_dir_discard(writer->dir, WARM_FILE, writer->fd);
	return writer->err;
}

static uint32_t get_u32(const char *bytes)
{
	uint32_t value;

	memcpy(&value, bytes, sizeof(value));
	return le32toh(value);
}

static int by_key(const void *left, const void *right)
{
	const struct warm_run *a = left, *b = right;

	return (a->first > b->first) - (a->first < b->first);
}

static int by_falling_value(const void *left, const void *right)
{
	const struct warm_run *a = left, *b = right;

	return (a->value < b->value) - (a->value > b->value);
}

static void keep_best(struct warm_plan *plan, uint64_t count)
{
	if (plan->run_count <= count)
		return;
	qsort(plan->runs, plan->run_count, sizeof(*plan->runs), by_falling_value);
	plan->run_count = count;
}

struct reader {
	int fd;
	uint64_t left_bytes;
	uint32_t crc;
};

static int get(struct reader *reader, void *data, size_t size_bytes)
{
	ssize_t count = size_bytes <= reader->left_bytes ? read(reader->fd, data, size_bytes) : 0;

	if (count < 0)
		return -errno;
	reader->left_bytes -= (size_t)count;
	reader->crc = (uint32_t)crc32_z(reader->crc, data, (size_t)count);
	return (size_t)count < size_bytes ? -EBADMSG : 0;
}

static int read_heading(struct warm_plan *plan, struct reader *reader)
{
	struct header header;
	int err = get(reader, &header, sizeof(header));

	if (err || memcmp(header.magic, MAGIC, sizeof(header.magic)) != 0)
		return err ? err : -EBADMSG;
	if (le32toh(header.version) != WARM_VERSION)
		return -EPROTONOSUPPORT;
	plan->block_bytes = le32toh(header.block_bytes);
	plan->names.count = le32toh(header.name_count);
	if (plan->block_bytes < 4 * KIB || plan->block_bytes > MIB ||
	    plan->names.count > KEY_MAX_CONTAINERS)
		return -EBADMSG;
	plan->names.of = calloc(plan->names.count + 1, NAME_BYTES);
	if (!plan->names.of)
		return -ENOMEM;
	err = get(reader, plan->names.of, (size_t)plan->names.count * NAME_BYTES);
	for (uint32_t i = 0; i < plan->names.count; i++)
		plan->names.of[i][NAME_BYTES - 1] = '\0';
	return err || reader->left_bytes % ENTRY_BYTES == sizeof(uint32_t) ? err : -EBADMSG;
}

/* Once the runs have been thinned out, one that is no better than all of those is of no use. */
static void take_entries(struct warm_plan *plan, const char *bytes, size_t count,
			 const float *to_beat)
{
	for (size_t i = 0; i < count; i++, bytes += ENTRY_BYTES) {
		block_key key = get_u32(bytes) | (uint64_t)get_u32(bytes + 4) << 32;
		float value = (union float_bits){.bits = get_u32(bytes + 8)}.value;
		struct warm_run run = {key, 1, isnan(value) ? 0 : value};

		if (key_container(key) < plan->names.count && (!to_beat || run.value > *to_beat))
			plan->runs[plan->run_count++] = run;
	}
}

/* Keeps the `room_blocks` most valuable, and never more than twice as many. */
static int read_entries(struct warm_plan *plan, struct reader *reader, uint64_t room_blocks)
{
	uint64_t most = min_u64(reader->left_bytes / ENTRY_BYTES, 2 * room_blocks);
	const float *to_beat = NULL;
	char piece[PIECE_ENTRIES * ENTRY_BYTES];
	int err = 0;

	plan->runs = calloc((size_t)most + PIECE_ENTRIES, sizeof(*plan->runs));
	if (!plan->runs)
		return -ENOMEM;
	while (!err && reader->left_bytes >= ENTRY_BYTES) {
		size_t count = (size_t)min_u64(reader->left_bytes / ENTRY_BYTES, PIECE_ENTRIES);

		err = get(reader, piece, count * ENTRY_BYTES);
		take_entries(plan, piece, err ? 0 : count, to_beat);
		if (plan->run_count > most) {
			keep_best(plan, room_blocks);
			to_beat = &plan->runs[room_blocks - 1].value;
		}
	}
	keep_best(plan, room_blocks);

	uint32_t crc = reader->crc;

	err = err ? err : get(reader, piece, sizeof(crc));
	return err || get_u32(piece) == crc ? err : -EBADMSG;
}

/* Of single blocks in order of key. A run is worth as much as its best block. */
static void join_neighbours(struct warm_plan *plan)
{
	size_t count = 0;

	for (size_t i = 0; i < plan->run_count; i++) {
		struct warm_run block = plan->runs[i];
		struct warm_run *last = count ? &plan->runs[count - 1] : NULL;

		if (last && block.first == last->first + last->blocks && key_block(block.first) &&
		    (uint64_t)last->blocks * plan->block_bytes < MAX_RUN_BYTES) {
			last->blocks++;
			last->value = fmaxf(last->value, block.value);
		} else {
			plan->runs[count++] = block;
		}
	}
	plan->run_count = count;
}

static void arrange(struct warm_plan *plan)
{
	qsort(plan->runs, plan->run_count, sizeof(*plan->runs), by_key);
	join_neighbours(plan);
	qsort(plan->runs, plan->run_count, sizeof(*plan->runs), by_falling_value);
	for (size_t pass = 0; pass < PASSES; pass++) {
		size_t start = plan->run_count * pass / PASSES;
		size_t end = plan->run_count * (pass + 1) / PASSES;

		qsort(plan->runs + start, end - start, sizeof(*plan->runs), by_key);
	}
}

int warm_plan_read(struct warm_plan *plan, const struct state_dir *dir, uint64_t room_bytes)
{
	struct reader reader = {
		.fd = file_open_regular(dir->fd, WARM_FILE, O_RDONLY, MAX_FILE_BYTES)};
	struct stat status;

	*plan = (struct warm_plan){0};
	if (reader.fd < 0)
		return reader.fd;
	reader.left_bytes = fstat(reader.fd, &status) ? 0 : (uint64_t)status.st_size;

	int err = read_heading(plan, &reader);

	if (!err)
		err = read_entries(plan, &reader, max_u64(room_bytes / plan->block_bytes, 1));
	close(reader.fd);
	if (!err)
		arrange(plan);
	return err;
}

void warm_plan_clear(struct warm_plan *plan)
{
	free(plan->names.of);
	free(plan->runs);
	*plan = (struct warm_plan){0};
}
