/* LRU, so that what stays cached is plain to see. */
#include "tests/rig/setup.h"

struct lun *lun_add(struct rig *rig, int disk, enum cache_mode mode)
{
	struct container_settings settings = CONTAINER_DEFAULTS;
	struct map map = {0};

	settings.mode = mode;
	settings.read_ahead_bytes = settings.fetch_around_bytes = 0;
	assert_int_equal(map_append(&map, rig->disks[disk].device, 0, rig->disks[disk].size_bytes),
			 0);
	return rig_add_lun(rig, &map, &settings);
}

struct lun *lun_create(enum cache_mode mode)
{
	struct rig *rig = rig_create(1);

	rig_start(rig, (struct cache_config){
			       .size_bytes = CACHE_BLOCKS * BLOCK,
			       .block_bytes = BLOCK,
			       .policy = policy_type_find("lru"),
			       .dirty_age_ns = 30 * NS_PER_S,
		       });
	return lun_add(rig, 0, mode);
}

void each_block(struct lun *lun, enum request_type type, uint64_t first, uint64_t count)
{
	for (uint64_t block = first; block < first + count; block++)
		assert_int_equal(rig_collect(start(lun, type, block)), 0);
}
