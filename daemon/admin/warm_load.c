/* Reads the saved list's blocks back, a few at a time and behind clients. It never evicts. */
#include <stdlib.h>
#include <string.h>

#include "daemon/admin/warm.h"
#include "daemon/admin/warm_list.h"
#include "util/file.h"
#include "util/log.h"
#include "util/units.h"

#define LANES 32

/* Runs that one lane may pass over before clients get a turn. */
#define SKIPS_PER_TURN 256

struct warm_load {
	struct admin *admin;
	struct job read;
	uint64_t room_bytes;
	int err;
	struct warm_plan plan;
	size_t next_run;
	unsigned running;
	uint64_t loaded_bytes;
	struct lane {
		struct warm_load *load;
		struct internal_request internal;
		struct task next;
	} lanes[LANES];
};

static void finish(struct warm_load *load)
{
	struct admin *admin = load->admin;

	admin->warming = admin->stopping && load->next_run < load->plan.run_count;
	if (load->loaded_bytes && !admin->stopping)
		log_info("warmed the cache with %s", format_size(load->loaded_bytes).text);
	warm_plan_clear(&load->plan);
	free(load);
	admin_release(admin);
}

static struct volume *volume_for(const struct warm_load *load, const struct warm_run *run)
{
	struct volume *volume = server_find_volume(load->admin->server,
						   load->plan.names.of[key_container(run->first)]);

	if (!volume || volume->closed || container_faulty_device(volume->container))
		return NULL;
	return cache_modes[volume->container->settings.mode].admits_reads ? volume : NULL;
}

static bool submit_run(struct lane *lane, const struct warm_run *run)
{
	uint64_t block_bytes = lane->load->plan.block_bytes;
	struct volume *volume = volume_for(lane->load, run);

	if (!volume ||
	    key_block(run->first) > (volume->container->map.size_bytes - 1) / block_bytes)
		return false;

	uint64_t offset = key_block(run->first) * block_bytes;

	lane->internal.volume = volume;
	internal_request_submit(
		&lane->internal, REQUEST_PREFETCH, offset,
		min_u64(run->blocks * block_bytes, volume->container->map.size_bytes - offset));
	return true;
}

static void take_next(struct task *task)
{
	struct lane *lane = container_of(task, struct lane, next);
	struct warm_load *load = lane->load;
	struct server *server = load->admin->server;

	for (unsigned skips = 0; skips < SKIPS_PER_TURN; skips++) {
		if (load->next_run == load->plan.run_count || load->admin->stopping ||
		    policy_used_blocks(server->cache->policy) >= server->cache->capacity_blocks) {
			if (!--load->running)
				finish(load);
			return;
		}
		if (submit_run(lane, &load->plan.runs[load->next_run++]))
			return;
	}
	loop_yield(&server->loop, task);
}

static void run_read(struct internal_request *internal, int err)
{
	struct lane *lane = container_of(internal, struct lane, internal);

	if (!err)
		lane->load->loaded_bytes += internal->request.length_bytes;
	loop_yield(&lane->load->admin->server->loop, &lane->next);
}

static void read_plan(struct job *job)
{
	struct warm_load *load = container_of(job, struct warm_load, read);

	load->err = warm_plan_read(&load->plan, &load->admin->server->state_dir, load->room_bytes);
}

static void plan_read(struct job *job)
{
	struct warm_load *load = container_of(job, struct warm_load, read);
	struct server *server = load->admin->server;

	if (load->err) {
		if (load->err != -ENOENT)
			log_warning("starting cold: %s/" WARM_FILE ": %s", server->state_dir.path,
				    load->err == -EBADMSG ? "the list is damaged"
				    : load->err == -EPROTONOSUPPORT
					    ? "the list is of another version"
					    : file_strerror(load->err));
		finish(load);
		return;
	}
	load->running = LANES;
	for (struct lane *lane = load->lanes; lane < load->lanes + LANES; lane++) {
		*lane = (struct lane){load, .internal.done = run_read, .next.run = take_next};
		loop_yield(&server->loop, &lane->next);
	}
}

void warm_load_start(struct admin *admin)
{
	struct warm_load *load = calloc(1, sizeof(*load));

	if (!load) {
		log_warning("starting cold: out of memory");
		return;
	}
	load->admin = admin;
	load->room_bytes = admin->server->cache->config.size_bytes;
	load->read = (struct job){.work = read_plan, .done = plan_read};
	admin->warming = true;
	admin_hold(admin);
	worker_submit(admin->server->worker, &load->read);
}
