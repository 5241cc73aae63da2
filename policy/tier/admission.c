/*
 * CLOCK with credits. Each read credits a block with its worth, relative to the mean. A hand takes
 * PASS_CREDIT off each block that it passes, and frees those that have none left. Blocks that stay
 * are never moved, so the SSD is written only for what is admitted.
 *
 * While there are unused slots, every block is admitted. After that a miss only leaves a ghost, and
 * the hand moves when the block returns. So what is read once costs neither wear nor a slot.
 */
#include "policy/tier/admission.h"

#include <errno.h>
#include <math.h>
#include <string.h>

#include "util/rng.h"

#define PASS_CREDIT 8 /* Also what a read of mean worth earns. */
#define MAX_READ_CREDIT (8 * PASS_CREDIT)
#define STEPS_PER_RETURN 8
#define SET_GHOSTS 8
#define MEAN_MEMORY_BLOCKS 4096

/* A stream that has gone this far is a scan. A disk transfers about as much during one seek. */
#define SCAN_BYTES MIB

static uint64_t ghost_sets(const struct tier_index *index)
{
	return index->slots / SET_GHOSTS + 1;
}

int tier_admission_init(struct tier_admission *admission, struct tier_index *index)
{
	*admission = (struct tier_admission){.index = index};
	return arena_reserve(&admission->ghosts, ghost_sets(index) * SET_GHOSTS);
}

void tier_admission_destroy(struct tier_admission *admission)
{
	arena_release(&admission->ghosts);
}

double tier_worth_ns(const struct read_cost *backend, const struct read_cost *tier,
		     uint32_t block_bytes, uint64_t request_bytes, uint64_t run_bytes)
{
	if (run_bytes > request_bytes && run_bytes > SCAN_BYTES)
		return 0;

	double saved_ns =
		read_cost_ns(backend, false, run_bytes) - read_cost_ns(tier, false, run_bytes);

	return fmax(saved_ns * block_bytes / (double)run_bytes, 1);
}

static void add_credit(const struct tier_admission *admission, struct tier_entry *entry,
		       double worth_ns)
{
	double credit = fmin(PASS_CREDIT * worth_ns / admission->mean_worth_ns, MAX_READ_CREDIT);

	entry->credit = (uint8_t)min_u64(entry->credit + (uint64_t)ceil(credit), UINT8_MAX);
}

/*
 * Returns whether the block had a ghost already. A ghost is a byte of its hash in a small FIFO set,
 * so about one block in thirty is mistaken for another.
 */
static bool leave_ghost(struct tier_admission *admission, struct tier_key key)
{
	uint64_t hash = hash_u64(hash_u64(key.offset_bytes) + key.backend);
	uint64_t sets = ghost_sets(admission->index);
	uint8_t *set = &admission->ghosts.base[((hash >> 32) * sets >> 32) * SET_GHOSTS];
	uint8_t fingerprint = (uint8_t)((uint32_t)hash % UINT8_MAX + 1);

	if (memchr(set, fingerprint, SET_GHOSTS))
		return true;
	memmove(set + 1, set, SET_GHOSTS - 1);
	*set = fingerprint;
	return false;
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

static bool make_room(struct tier_admission *admission, uint64_t slots, uint64_t steps)
{
	slots = min_u64(slots, TIER_SPARE_SLOTS);
	while (steps-- && room_slots(admission) < slots)
		step_hand(admission);
	return room_slots(admission) >= slots;
}

bool tier_admission_note(struct tier_admission *admission, const struct tier_use *use)
{
	struct tier_index *index = admission->index;
	uint64_t blocks = use->length_bytes >> index->block_shift, absent = 0, returning = 0;

	if (!use->worth_ns)
		return false;
	admission->seen_blocks = min_u64(admission->seen_blocks, MEAN_MEMORY_BLOCKS) + blocks;
	admission->mean_worth_ns += (use->worth_ns - admission->mean_worth_ns) * (double)blocks /
				    (double)admission->seen_blocks;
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

	/* A read that is larger than the tier would only displace itself. */
	return absent <= index->slots &&
	       make_room(admission, absent,
			 2 * returning >= absent ? absent * STEPS_PER_RETURN : 0);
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
		add_credit(admission, &index->entries[slot], use->worth_ns);
	}
	return make_current(index, slot);
}

bool tier_admission_renew(struct tier_admission *admission, uint32_t slot)
{
	return make_current(admission->index, slot) != TIER_SLOT_NONE;
}
