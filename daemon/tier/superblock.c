/*
 * Stores the superblock, one at a time, for all who have asked meanwhile. If that fails, the token
 * is removed, and the tier goes on without outlasting the server. It earns the token back with a
 * superblock that lists no segments, which is right whatever has been written.
 */
#include <errno.h>
#include <time.h>

#include "daemon/tier/internal.h"
#include "daemon/tier/token.h"
#include "util/log.h"

/* A backend that is being written has its mark renewed at each tick. */
#define MARK_LEAD_NS (TIER_TICK_NS + NS_PER_S)

/* An SSD that takes longer would only hold the writes up again. */
#define PROMPT_STORE_NS NS_PER_S

uint64_t time_of_day_ns(void)
{
	struct timespec now;

	clock_gettime(CLOCK_REALTIME, &now);
	return (uint64_t)now.tv_sec * NS_PER_S + (uint64_t)now.tv_nsec;
}

void token_revoke(struct tier *tier)
{
	tier->token.wanted = false;
	tier->summaries_in_doubt = true;
	tier_wake(tier);
}

static void change_token(struct job *job)
{
	struct tier *tier = container_of(job, struct tier, token.job);
	struct tier_token *token = &tier->token;
	const struct state_dir *dir = tier->config.state_dir;

	token->err = token->writes
			     ? tier_token_write(dir, tier->superblock.generation, &token->error)
			     : tier_token_remove(dir, &token->error);
}

static void token_changed(struct job *job)
{
	struct tier *tier = container_of(job, struct tier, token.job);
	struct tier_token *token = &tier->token;

	token->running = false;
	if (!token->err) {
		token->state = token->writes ? TOKEN_PRESENT : TOKEN_ABSENT;
		token->is_ours = true;
	} else {
		if (!token->has_failed)
			log_error("the tier %s", token->error.message);
		if (!token->wanted && !token->writes)
			layer_fail_held(tier);
		/* So that a token left behind vouches for nothing. */
		if (tier->stopped && !token->wanted)
			superblock_request(tier);
		token->resting = true;
		tier_need_tick(tier);
	}
	token->has_failed = token->err;
	tier_wake(tier);
}

static void token_advance(struct tier *tier)
{
	struct tier_token *token = &tier->token;

	if (token->running || (token->resting && token->writes == token->wanted) ||
	    token->state == (token->wanted ? TOKEN_PRESENT : TOKEN_ABSENT))
		return;
	token->running = true;
	token->resting = false;
	token->writes = token->wanted;
	token->state = TOKEN_UNSURE;
	token->job = (struct job){.work = change_token, .done = token_changed};
	worker_submit(token->worker, &token->job);
}

static void regain_token(struct tier *tier)
{
	bool was_prompt = loop_now_ns(tier->config.loop) - tier->storing_since_ns < PROMPT_STORE_NS;

	if (!tier->token.worker || tier->token.wanted || (tier->stopped && !tier->keeps))
		return;
	if (was_prompt && !tier->storing_segments) {
		tier->token.wanted = true;
		tier->superblock.segments = 0;
	}
	tier_need_tick(tier);
}

static void synced(struct tier *tier, int err)
{
	if (err) {
		tier_note_fault(tier, "store its superblock", err);
		token_revoke(tier);
		return;
	}
	list_for_each (layer, &tier->layers, struct tier_layer, link)
		if (layer->cached)
			layer->cached->stored = layer->cached->storing;
	tier->superblock_is_ours = true;
	if (tier->fault_logged)
		log_info("the tier works again");
	tier->fault_logged = false;
	*tier->fault = '\0';
	regain_token(tier);
}

static void written(struct tier *tier, int err)
{
	if (err)
		synced(tier, err);
	else
		metadata_submit(&tier->superblock_io, IO_SYNC, 0, synced);
}

/* Once it is sealed, only a write that has timed out could still change it. */
static uint64_t mark_lead_ns(const struct tier_layer *layer)
{
	bool is_final = layer->sealed && list_empty(&layer->changes) &&
			device_reachable(layer->layer.device);

	return is_final ? 0 : MARK_LEAD_NS;
}

static void add_record(uint8_t *data, struct cached_backend *backend)
{
	struct backend_record *record = &backend->record;

	if (!regions_are_empty(&record->dirty))
		record->mark_ns = time_of_day_ns() + mark_lead_ns(backend->layer);
	backend->storing = record->dirty;
	regions_intersect(&backend->stored, &backend->storing);
	record_encode(data, backend->number, record);
}

static void store(struct tier *tier)
{
	struct superblock superblock = tier->superblock;

	superblock.records = tier->geometry.max_records;
	while (superblock.records && !tier->numbered[superblock.records])
		superblock.records--;
	superblock.segments = tier->token.wanted ? superblock.segments : 0;
	superblock.budget_left_bytes = budget_left_bytes(tier);
	tier->storing_segments = superblock.segments;
	tier->storing_since_ns = loop_now_ns(tier->config.loop);

	/* A cold start also wipes the signatures of whatever was there before. */
	uint8_t *data = metadata_buffer(&tier->superblock_io,
					tier->superblock_is_ours || tier->token.wanted
						? superblock_bytes(superblock.records)
						: tier->geometry.summaries_offset_bytes);

	for (uint32_t number = 1; data && number <= superblock.records; number++)
		if (backend_is_recorded(tier->numbered[number]))
			add_record(data, tier->numbered[number]);
	if (data)
		superblock_encode(data, &superblock);
	metadata_submit(&tier->superblock_io, IO_WRITE, 0, written);
}

void superblock_request(struct tier *tier)
{
	tier->superblock_due = tier->load != LOAD_REFUSED;
	tier_wake(tier);
}

void superblock_advance(struct tier *tier)
{
	token_advance(tier);
	if (!tier->superblock_due || tier->superblock_io.done)
		return;
	tier->superblock_due = false;
	if (tier->load != LOAD_REFUSED)
		store(tier);
}
