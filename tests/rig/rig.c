/* Builds the rig, and takes it down. */
#include "tests/rig/rig.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "tests/rig/clock.h"
#include "tests/rig/judge.h"
#include "tests/rig/shared.h"

void rig_fail(const struct rig *rig, const char *format, ...)
{
	va_list args;

	fprintf(stderr, "seed %ju: ", (uintmax_t)rig->seed);
	va_start(args, format);
	vfprintf(stderr, format, args);
	va_end(args);
	fputc('\n', stderr);
	_Exit(EXIT_FAILURE);
}

struct rig *rig_create(uint64_t seed)
{
	struct rig *rig = shared_alloc(sizeof(*rig));

	rig->seed = seed;
	rig->observer = judge_observer;
	for (int i = 0; i < RIG_LUNS; i++)
		rig->luns[i].rig = rig;
	for (int i = 0; i < RIG_DISKS; i++)
		rig->disks[i] = (struct disk){
			.name = {(char)('a' + i)},
			.observer = &rig->observer,
			.size_bytes = MIB,
			.alignment_bytes = 512,
			.max_transfer_bytes = MIB,
			.depth = 64,
			.latency_ns = NS_PER_MS,
		};
	return rig;
}

void rig_start(struct rig *rig, struct cache_config config)
{
	struct error error;

	rig->loop = malloc(sizeof(*rig->loop));
	if (!rig->loop || buffer_pool_init(&rig->buffers, 64 * MIB))
		abort();
	virtual_loop_init(rig->loop);
	for (int i = 0; i < RIG_DISKS; i++)
		disk_start(&rig->disks[i], rig->loop, hash_u64(rig->seed) + (uint64_t)i);
	if (cache_create(rig->loop, &config, &rig->cache, &error))
		rig_fail(rig, "%s", error.message);
}

struct lun *rig_add_lun(struct rig *rig, struct map *map, const struct container_settings *settings)
{
	struct lun *lun = rig->luns;
	struct error error;

	while (lun->container)
		lun++;
	lun->has_deferred = settings->mode == MODE_WRITEBACK;
	if (container_create(rig->cache, "lun", map, settings, &lun->container, &error))
		rig_fail(rig, "%s", error.message);
	return lun;
}

void rig_configure(struct lun *lun, const struct container_settings *settings)
{
	lun->has_deferred |= settings->mode == MODE_WRITEBACK;
	container_configure(lun->container, settings);
}

static void mark_run(struct task *task)
{
	task->run = NULL;
}

void rig_destroy(struct rig *rig)
{
	for (int i = 0; i < RIG_LUNS && rig->luns[i].container; i++) {
		struct task destroyed = {.run = mark_run};

		container_destroy(rig->luns[i].container, &destroyed);
		while (destroyed.run)
			loop_turn(rig->loop);
	}
	for (int i = 0; i < RIG_DISKS; i++)
		disk_stop(&rig->disks[i]);
	rig_check_nothing_is_held(rig);
	cache_destroy(rig->cache);
	rig_check_loop_is_idle(rig);
	buffer_pool_destroy(&rig->buffers);
	loop_destroy(rig->loop);
	free(rig->loop);
	shared_free(rig, sizeof(*rig));
}

void rig_check_nothing_is_held(const struct rig *rig)
{
	if (rig->buffers.used_bytes || rig->cache->staging.used_bytes ||
	    rig->cache->spare.used_bytes)
		rig_fail(rig, "a buffer was never given back");
}

void rig_check_loop_is_idle(const struct rig *rig)
{
	if (loop_has_timers(rig->loop) || !list_empty(&rig->loop->yielded))
		rig_fail(rig, "work was left on the loop");
}

void rig_clear_errors(struct rig *rig)
{
	for (struct disk *disk = rig->disks; disk < rig->disks + RIG_DISKS; disk++) {
		judge_accept_loss(rig, disk);
		device_clear_error(disk->device);
	}
}

static void time_is_up(struct timer *timer)
{
}

void rig_run_for(struct rig *rig, uint64_t ns)
{
	struct timer timer = {.fire = time_is_up};

	loop_arm(rig->loop, &timer, ns);
	while (timer_armed(&timer))
		loop_turn(rig->loop);
}
