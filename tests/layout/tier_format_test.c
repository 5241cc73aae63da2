/*
 * tier-v1 has a tier of 2 MiB and its token, as a server left them. It had read 400 blocks of one
 * backend: the Nth was block N * 37 % 1024, and each was filled with its own number in 16 bits.
 */
#include <errno.h>
#include <fcntl.h>
#include <setjmp.h>
#include <stdarg.h>
#include <unistd.h>
#include <zlib.h>

#include "daemon/tier/format.h"
#include "daemon/tier/token.h"

#include <cmocka.h>

#define FOLDER "tests/layout/tier-v1"
#define BLOCK_BYTES (4 * KIB)
#define BLOCKS 400

static uint8_t image[2 * MIB];

static int unpack(void **state)
{
	gzFile file = gzopen(FOLDER "/ssd.gz", "rb");

	assert_int_equal(gzread(file, image, sizeof(image)), sizeof(image));
	return gzclose(file);
}

static void the_token_names_the_superblock(void **state)
{
	struct state_dir dir = {.fd = open(FOLDER, O_RDONLY | O_DIRECTORY)};
	struct superblock superblock;
	struct backend_record record;

	assert_int_equal(superblock_decode(image, sizeof(image), &superblock), 0);
	assert_int_equal(tier_token_read(&dir), superblock.generation);
	assert_int_equal(superblock.records, 1);
	assert_int_equal(superblock.segments, 2);
	assert_int_equal(superblock.first_extent_bytes, sizeof(image));
	record_decode(image, 1, &record);
	assert_true(regions_are_empty(&record.dirty));
	assert_int_equal(record.witnesses[1].offset_bytes, 37 * BLOCK_BYTES);
	assert_int_equal(record.witnesses[1].length_bytes, BLOCK_BYTES);
	close(dir.fd);
}

static void version_1_has_its_blocks(void **state)
{
	struct tier_geometry geometry = tier_geometry(sizeof(image), BLOCK_BYTES);
	struct tier_entry entries[2 * SEGMENT_SLOTS];
	struct superblock superblock;

	assert_int_equal(superblock_decode(image, sizeof(image), &superblock), 0);
	for (size_t segment = 0; segment < 2; segment++)
		assert_true(summary_decode(image + geometry.summaries_offset_bytes +
						   segment * SUMMARY_BYTES,
					   superblock.generation, (uint32_t)segment,
					   entries + segment * SEGMENT_SLOTS));
	for (size_t slot = 0; slot < BLOCKS; slot++) {
		const uint8_t *data = image + geometry.slots_offset_bytes + slot * BLOCK_BYTES;
		struct tier_key key = tier_entry_key(&entries[slot]);
		uint64_t block = slot * 37 % 1024;

		assert_int_equal(key.backend, 1);
		assert_int_equal(key.offset_bytes, block * BLOCK_BYTES);
		assert_int_equal(data[0] | data[1] << 8, block);
		assert_int_equal(entries[slot].checksum, block_checksum(key, data, BLOCK_BYTES));
	}
	for (size_t slot = BLOCKS; slot < ARRAY_SIZE(entries); slot++)
		assert_int_equal(entries[slot].backend, 0);
}

static void a_change_to_any_byte_of_the_superblock_is_noticed(void **state)
{
	struct superblock superblock;

	for (size_t i = 0; i < 128 + sizeof(struct backend_record); i++) {
		image[i] ^= 2;
		assert_int_equal(superblock_decode(image, sizeof(image), &superblock), -EBADMSG);
		image[i] ^= 2;
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(the_token_names_the_superblock),
		cmocka_unit_test(version_1_has_its_blocks),
		cmocka_unit_test(a_change_to_any_byte_of_the_superblock_is_noticed),
	};

	return cmocka_run_group_tests(tests, unpack, NULL);
}
