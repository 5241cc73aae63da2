/*
 * CLOCK with credits. Each read credits a block with its worth, relative to the mean. A hand takes
 * PASS_CREDIT off each block that it passes, and frees those that have none left. Blocks that stay
 * are never moved, so the SSD is written only for what is admitted.
 *
 * Each missed block moves the hand a little, and is admitted if that has left spare slots. One that
 * was refused lately leaves a ghost. When it returns, it may move the hand much further.
 */
#include "policy/tier/admission.h"

#include <errno.h>
#include <math.h>
#include <stdlib.h>

#include "util/rng.h"

static double knob(const char *name, double value)
{
	const char *t = getenv(name);
	return t ? atof(t) : value;
}
static double PASS_CREDIT, USE_CREDIT, MAX_USE, STEPS_PER_MISS, STEPS_PER_RETURN, SCAN_BYTES, RENEW,
	RETURN_USES, POWER, MAX_CREDIT;
#define MEAN_BLOCKS 4096

int tier_admission_init(struct tier_admission *admission, struct tier_index *index)
{
	PASS_CREDIT = knob("PASS", 8);
	USE_CREDIT = knob("USE", 8);
	MAX_USE = knob("MAXUSE", 64);
	STEPS_PER_MISS = knob("SM", 1);
	STEPS_PER_RETURN = knob("SR", 8);
	SCAN_BYTES = knob("SCAN", 2) * MIB;
	RENEW = knob("RENEW", 0);
	RETURN_USES = knob("RU", 2);
	POWER = knob("POW", 1);
	MAX_CREDIT = knob("MAXC", 255);
	*admission = (struct tier_admission){.index = index};
	return arena_reserve(&admission->ghosts, index->slots);
}

void tier_admission_destroy(struct tier_admission *admission)
{
	arena_release(&admission->ghosts);
}

double tier_worth_ns(const struct read_cost *backend, const struct read_cost *tier,
		     uint32_t block_bytes, uint64_t request_bytes, uint64_t run_bytes)
{
	if (run_bytes > request_bytes && (double)run_bytes > SCAN_BYTES)
		return 0;

	double saved_ns =
		read_cost_ns(backend, false, run_bytes) - read_cost_ns(tier, false, run_bytes);

	return fmax(saved_ns * block_bytes / (double)run_bytes, 1);
}

static void add_credit(const struct tier_admission *admission, struct tier_entry *entry,
		       double worth_ns)
{
	double credit = fmin(USE_CREDIT * pow(worth_ns / admission->mean_worth_ns, POWER), MAX_USE);

	entry->credit = (uint8_t)fmin(entry->credit + ceil(credit), MAX_CREDIT);
}

/* Returns whether the block had a ghost already. It replaces any other that lay in its place. */
static bool leave_ghost(struct tier_admission *admission, struct tier_key key)
{
	uint64_t hash = hash_u64(hash_u64(key.offset_bytes) + key.backend);
	uint8_t *ghost = &admission->ghosts.base[(hash >> 32) * admission->index->slots >> 32];
	uint8_t fingerprint = (uint8_t)((uint32_t)hash % UINT8_MAX + 1);
	bool had = *ghost == fingerprint;

	*ghost = fingerprint;
	return had;
}

static uint32_t room_slots(const struct tier_admission *admission)
{
	return admission->index->slots - admission->index->used_slots + admission->spare_count;
}

static void step_hand(struct tier_admission *admission)
{
	struct tier_index *index = admission->index;
	uint32_t slot = admission->hand;
	struct tier_entry *entry = &index->entries[slot];

	admission->hand = slot + 1 < index->used_slots ? slot + 1 : 0;
	if (entry->filling || entry->spare)
		return;
	if (entry->current && entry->credit >= PASS_CREDIT) {
		entry->credit = (uint8_t)(entry->credit - PASS_CREDIT);
		return;
	}
	if (entry->backend)
		tier_index_remove(index, slot);
	entry->spare = true;
	admission->spare[(admission->spare_first + admission->spare_count++) % TIER_SPARE_SLOTS] =
		slot;
}

static void make_room(struct tier_admission *admission, uint64_t slots, uint64_t steps)
{
	while (steps-- && room_slots(admission) < min_u64(slots, TIER_SPARE_SLOTS))
		step_hand(admission);
}

bool tier_admission_note(struct tier_admission *admission, struct tier_use *use)
{
	struct tier_index *index = admission->index;
	uint64_t blocks = use->length_bytes >> index->block_shift, absent = 0, returning = 0;

	if (!use->worth_ns)
		return false;
	admission->mean_worth_ns +=
		(use->worth_ns - admission->mean_worth_ns) *
		(admission->mean_worth_ns ? (double)blocks / (double)(blocks + MEAN_BLOCKS) : 1);
	for (uint64_t block = 0; block < blocks; block++) {
		struct tier_key key = tier_key_after(use->key, block << index->block_shift);
		uint32_t slot = tier_index_find(index, key);

		if (slot != TIER_SLOT_NONE) {
			add_credit(admission, &index->entries[slot], use->worth_ns);
		} else {
			absent++;
			returning += leave_ghost(admission, key);
		}
	}
	static __thread double owed;
	owed += (double)absent * STEPS_PER_MISS;
	uint64_t steps = (uint64_t)owed;
	owed -= (double)steps;
	make_room(admission, max_u64(absent, index->slots / 256), steps);
	bool returns = 2 * returning >= absent;
	if (returns)
		make_room(admission, absent, (uint64_t)((double)absent * STEPS_PER_RETURN));
	use->returns = returns;
	if (!returns && use->worth_ns < RENEW * admission->mean_worth_ns &&
	    index->used_slots == index->slots)
		return false;
	return room_slots(admission) >= absent;
}

static uint32_t take_free_slot(struct tier_admission *admission)
{
	if (admission->index->used_slots < admission->index->slots)
		return admission->index->used_slots;
	if (!admission->spare_count)
		return TIER_SLOT_NONE;
	admission->spare_count--;
	return admission->spare[admission->spare_first++ % TIER_SPARE_SLOTS];
}

static uint32_t make_current(struct tier_index *index, uint32_t slot)
{
	if (slot == TIER_SLOT_NONE || index->entries[slot].current || index->entries[slot].filling)
		return TIER_SLOT_NONE;
	tier_index_set_current(index, slot, true);
	return slot;
}

uint32_t tier_admission_place(struct tier_admission *admission, struct tier_key key,
			      const struct tier_use *use)
{
	struct tier_index *index = admission->index;
	uint32_t slot = tier_index_find(index, key);

	if (slot == TIER_SLOT_NONE && (slot = take_free_slot(admission)) != TIER_SLOT_NONE) {
		tier_index_add(index, slot, key);
		add_credit(admission, &index->entries[slot],
			   use->worth_ns * (use->returns ? RETURN_USES : 1));
	}
	return make_current(index, slot);
}

bool tier_admission_renew(struct tier_admission *admission, uint32_t slot)
{
	return make_current(admission->index, slot) != TIER_SLOT_NONE;
}
