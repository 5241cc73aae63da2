/* What policy.h promises, checked for every policy in the table against a model of the host. */
#include <math.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include <cmocka.h>

#include "policy/algorithm.h"

#define MAX_BLOCKS 200
#define CLASSES 4

/* What a host would know from the return values and the callbacks alone. */
struct model {
	struct policy_host host;
	struct policy *policy;
	struct rng rng;
	uint32_t capacity, used, held_count;
	block_key keys[MAX_BLOCKS];
	bool held[MAX_BLOCKS];
	uint64_t digest; /* Of every decision so far. */
};

static void model_forget(struct model *model, slot_id slot)
{
	model->held_count -= model->held[slot];
	model->held[slot] = false;
	model->keys[slot] = KEY_NONE;
	model->used--;
}

static void model_evicting(struct policy_host *host, slot_id slot)
{
	struct model *model = container_of(host, struct model, host);

	assert_false(model->held[slot]);
	assert_true(model->used >= model->capacity);
	assert_int_equal(policy_find(model->policy, model->keys[slot]), slot);
	model->digest = hash_u64(model->digest + model->keys[slot]);
	model_forget(model, slot);
}

static void model_moved(struct policy_host *host, slot_id from, slot_id to)
{
	struct model *model = container_of(host, struct model, host);

	assert_true(to < model->capacity && model->keys[to] == KEY_NONE);
	model->keys[to] = model->keys[from];
	model->held[to] = model->held[from];
	model->keys[from] = KEY_NONE;
	model->held[from] = false;
}

static void model_start(struct model *model, const struct policy_type *type, uint32_t capacity,
			uint64_t seed)
{
	*model = (struct model){
		.host = {.evicting = model_evicting, .moved = model_moved},
		.rng = {seed},
		.capacity = capacity,
	};
	for (slot_id slot = 0; slot < MAX_BLOCKS; slot++)
		model->keys[slot] = KEY_NONE;
	model->policy = policy_create(&(struct policy_config){
		.type = type,
		.capacity_blocks = capacity,
		.max_blocks = MAX_BLOCKS,
		.block_bytes = 4096,
		.seed = seed,
		.host = &model->host,
	});
	assert_non_null(model->policy);
}

static void model_compare(const struct model *model)
{
	uint64_t counted = 0;

	policy_check(model->policy);
	assert_int_equal(policy_used_blocks(model->policy), model->used);
	for (slot_id slot = 0; slot < MAX_BLOCKS; slot++) {
		assert_int_equal(policy_key(model->policy, slot), model->keys[slot]);
		assert_int_equal(policy_is_held(model->policy, slot), model->held[slot]);
		if (model->keys[slot] != KEY_NONE)
			assert_false(isnan(policy_value(model->policy, slot)));
	}
	for (class_id id = 0; id < CLASSES; id++) {
		struct policy_class_stats stats = policy_class_stats(model->policy, id);

		assert_true(stats.insert_probability >= 0 && stats.insert_probability <= 1);
		assert_true(stats.removal_probability >= 0 && stats.removal_probability <= 1);
		counted += stats.new_blocks + stats.old_blocks;
	}
	assert_int_equal(counted, model->used);
}

static void model_access(struct model *model, const struct access *access)
{
	slot_id slot = policy_find(model->policy, access->key);

	if (slot != SLOT_NONE) {
		assert_int_equal(model->keys[slot], access->key);
		policy_hit(model->policy, slot, access);
		assert_false(access->write && policy_is_optional(model->policy, slot));
		return;
	}
	slot = policy_admit(model->policy, access);
	if (slot == SLOT_NONE) {
		if (access->required)
			assert_true(model->used >= model->capacity &&
				    model->held_count == model->used);
		return;
	}
	for (slot_id lower = 0; lower < slot; lower++)
		assert_int_not_equal(model->keys[lower], KEY_NONE);
	assert_int_equal(model->keys[slot], KEY_NONE);
	model->keys[slot] = access->key;
	model->used++;
}

static void model_offer_optional(struct model *model, block_key key, class_id class)
{
	if (policy_find(model->policy, key) != SLOT_NONE)
		return;

	slot_id slot = policy_admit_optional(model->policy, key, class);

	if (slot == SLOT_NONE) {
		assert_true(model->used >= model->capacity);
		return;
	}
	assert_int_equal(model->keys[slot], KEY_NONE);
	assert_true(policy_is_optional(model->policy, slot));
	model->keys[slot] = key;
	model->used++;
}

static void random_request(struct model *model)
{
	struct rng *rng = &model->rng;
	uint32_t container = (uint32_t)rng_below(rng, CLASSES);
	uint64_t first = rng_below(rng, 1 + rng_below(rng, 2 * model->capacity + 2));
	struct access access = {
		/* Now and then a block turns up in another class, as after a move. */
		.class = (class_id)(rng_chance(rng, 0.02) ? rng_below(rng, CLASSES) : container),
		.required = rng_chance(rng, 0.2),
		.write = rng_chance(rng, 0.2),
		.price = rng_chance(rng, 0.5) ? 1 : 0.25F,
		.request_blocks = rng_chance(rng, 0.8) ? 1 : 1 + (uint32_t)rng_below(rng, 8),
	};

	for (; access.request_index < access.request_blocks; access.request_index++) {
		access.key = key_make(container, first + access.request_index);
		access.next_use = rng_next(rng) >> 20;
		model_access(model, &access);
	}
	if (rng_chance(rng, 0.2))
		model_offer_optional(model, access.key + 1, access.class);
}

static void random_slot_change(struct model *model, double hold_share)
{
	slot_id slot = (slot_id)rng_below(&model->rng, policy_slot_limit(model->policy));
	bool hold = rng_chance(&model->rng, hold_share);

	if (model->keys[slot] == KEY_NONE)
		return;
	if (rng_chance(&model->rng, 0.1)) {
		policy_remove(model->policy, slot);
		model_forget(model, slot);
	} else if (hold != model->held[slot] && !policy_is_optional(model->policy, slot)) {
		(hold ? policy_hold : policy_release)(model->policy, slot);
		model->held[slot] = hold;
		model->held_count += hold ? 1 : -1;
	}
}

static void random_cost_change(struct model *model)
{
	class_id id = (class_id)rng_below(&model->rng, CLASSES);
	struct policy_class_stats stats = policy_class_stats(model->policy, id);

	if (stats.new_blocks + stats.old_blocks)
		policy_set_cost(model->policy, id, exp(rng_unit(&model->rng) * 20 - 5));
	else
		policy_reset_class(model->policy, id);
}

static void random_resize(struct model *model)
{
	model->capacity = 1 + (uint32_t)rng_below(&model->rng, rng_below(&model->rng, MAX_BLOCKS));
	policy_set_capacity(model->policy, model->capacity);
}

/* Away to any policy, or back to the one under test. */
static void random_switch(struct model *model, const struct policy_type *home)
{
	const struct policy_type *type = home;
	size_t count = 0;

	while (policy_types[count])
		count++;
	if (policy_type_of(model->policy) == home)
		type = policy_types[rng_below(&model->rng, count)];
	assert_int_equal(policy_switch(model->policy, type), 0);
	assert_ptr_equal(policy_type_of(model->policy), type);
}

static uint64_t random_run(const struct policy_type *type, uint32_t capacity, uint64_t seed)
{
	static const double hold_shares[] = {0, 0.3, 1, 0.05};
	struct model model;

	model_start(&model, type, capacity, seed);
	for (unsigned step = 0; step < 8000; step++) {
		uint64_t dice = rng_below(&model.rng, 2000);

		if (dice < 1400)
			random_request(&model);
		else if (dice < 1900)
			random_slot_change(&model, hold_shares[step / 1000 % 4]);
		else if (dice < 1905)
			policy_set_optional_share(model.policy,
						  (float)rng_below(&model.rng, 100) / 100);
		else if (dice < 1920)
			random_cost_change(&model);
		else if (dice < 1922 && seed % 2)
			random_resize(&model);
		else if (dice < (policy_type_of(model.policy) == type ? 1923 : 1940) && seed % 2)
			random_switch(&model, type);
		else if (policy_settle(model.policy, 16))
			assert_true(policy_slot_limit(model.policy) <= model.capacity);
		if (step % 16 == 0)
			model_compare(&model);
	}
	policy_destroy(model.policy);
	return model.digest;
}

static void any_calls_keep_the_invariants(void **state)
{
	static const uint32_t capacities[] = {1, 2, 3, 17, 64, MAX_BLOCKS};

	/* Odd seeds also resize and switch. */
	for (uint64_t seed = 0; seed < 2 * ARRAY_SIZE(capacities); seed++)
		random_run(*state, capacities[seed / 2], seed);
}

/* From each policy to this one and back, with switches that are cut short by the next. */
static void any_calls_during_a_switch_keep_the_invariants(void **state)
{
	struct model model;

	model_start(&model, *state, 64, 3);
	policy_set_optional_share(model.policy, 0.25F);
	for (unsigned turn = 0; policy_types[turn / 2]; turn++) {
		const struct policy_type *type = turn % 2 ? *state : policy_types[turn / 2];

		assert_int_equal(policy_switch(model.policy, type), 0);
		if (rng_chance(&model.rng, 0.2))
			random_resize(&model);
		for (uint64_t steps = rng_below(&model.rng, 100); steps; steps--) {
			random_request(&model);
			random_slot_change(&model, turn % 8 < 4 ? 0.9 : 0.1);
			policy_settle(model.policy, 2);
			model_compare(&model);
		}
	}
	policy_destroy(model.policy);
}

static void the_same_seed_gives_the_same_victims(void **state)
{
	uint64_t digest = random_run(*state, 50, 101);

	assert_int_not_equal(digest, 0);
	assert_int_equal(random_run(*state, 50, 101), digest);
}

static slot_id require(struct policy *policy, block_key key)
{
	return policy_admit(
		policy,
		&(struct access){.key = key, .required = true, .price = 1, .request_blocks = 1});
}

static struct policy *create_full_and_held(const struct policy_type *type, uint32_t blocks)
{
	struct policy *policy = policy_create(&(struct policy_config){
		.type = type, .capacity_blocks = blocks, .block_bytes = 4096});

	for (slot_id slot = 0; slot < blocks; slot++) {
		assert_int_equal(require(policy, slot), slot);
		policy_hold(policy, slot);
	}
	return policy;
}

static void the_only_slot_not_held_is_the_victim(void **state)
{
	const uint32_t blocks = 3 * POLICY_RECENT_HOLDS;
	struct policy *policy = create_full_and_held(*state, blocks);

	assert_true(order_check(&policy->order, SLOT_NONE) <= 2 * POLICY_RECENT_HOLDS);
	assert_int_equal(require(policy, blocks), SLOT_NONE);
	policy_release(policy, 77);
	for (block_key key = blocks; key < blocks + 1000; key++)
		assert_int_equal(require(policy, key), 77);
	policy_check(policy);
	policy_destroy(policy);
}

static void shrinking_waits_for_holds_and_goes_in_steps(void **state)
{
	struct policy *policy = create_full_and_held(*state, 100);

	policy_set_capacity(policy, 10);
	assert_false(policy_settle(policy, UINT32_MAX));
	for (slot_id slot = 0; slot < 95; slot++)
		policy_release(policy, slot);
	assert_false(policy_settle(policy, 7));
	assert_int_equal(policy_used_blocks(policy), 93);
	assert_true(policy_settle(policy, UINT32_MAX));
	assert_int_equal(policy_slot_limit(policy), 10);
	for (block_key key = 95; key < 100; key++)
		assert_true(policy_is_held(policy, policy_find(policy, key)));
	policy_check(policy);
	policy_destroy(policy);
}

static uint32_t resident_pages(const struct column *column)
{
	unsigned char resident[1];
	uint32_t count = 0;

	for (size_t at = 0; at < column->arena.size_bytes; at += (size_t)getpagesize()) {
		assert_int_equal(mincore(column->arena.base + at, 1, resident), 0);
		count += resident[0] & 1;
	}
	return count;
}

/* The algorithm gets no more blocks in a step than it may, and neither is the old one's RAM freed.
 */
static void switching_goes_in_steps(void **state)
{
	const uint32_t steps = 8, step = 2048, blocks = steps * step;
	const struct policy_type *other = policy_types[*state == policy_types[0]];
	struct policy *policy = policy_create(&(struct policy_config){
		.type = other, .capacity_blocks = blocks, .block_bytes = 4096});

	for (block_key key = 0; key < blocks; key++)
		require(policy, key);
	for (int turn = 0; turn < 2; turn++) {
		const struct column old_nodes = policy->order.nodes;
		const uint32_t pages = resident_pages(&old_nodes);

		assert_int_equal(policy_switch(policy, turn ? other : *state), 0);
		for (uint32_t done = 0; done < steps; done++) {
			assert_int_equal(order_check(&policy->order, policy->adopted_limit),
					 done * step);
			assert_in_range(pages - resident_pages(&old_nodes) + 2,
					pages * done / steps, pages * done / steps + 4);
			assert_int_equal(policy_settle(policy, step), done == steps - 1);
		}
		assert_null(policy->replaced);
		assert_int_equal(order_check(&policy->order, SLOT_NONE), blocks);
	}
	policy_destroy(policy);
}

static void a_switch_evicts_only_for_a_required_block(void **state)
{
	struct policy *policy = create_full_and_held(policy_types[*state == policy_types[0]], 100);
	struct access wanted = {.key = 100, .price = 1, .request_blocks = 1};

	policy_set_optional_share(policy, 0.25F);
	assert_int_equal(policy_switch(policy, *state), 0);
	assert_false(policy_settle(policy, 50));
	assert_int_equal(require(policy, 100), SLOT_NONE);
	for (slot_id slot = 20; slot < 100; slot += 50) {
		policy_release(policy, slot);
		assert_int_equal(policy_admit(policy, &wanted), SLOT_NONE);
		assert_int_equal(policy_admit_optional(policy, wanted.key, 0), SLOT_NONE);
		assert_int_equal(require(policy, 200 + slot), slot);
		policy_hold(policy, slot);
	}
	assert_int_equal(policy->adopted_limit, 50);
	assert_true(policy_settle(policy, 100));
	policy_check(policy);
	policy_destroy(policy);
}

/* Or else the server, which holds a block while it sends it, would differ from the simulator. */
static void short_holds_change_no_decision(void **state)
{
	struct model models[2];

	for (int holding = 0; holding < 2; holding++) {
		struct model *model = &models[holding];

		model_start(model, *state, 50, 7);
		for (slot_id step = 0; step < 20000; step++) {
			random_request(model);
			if (holding && model->keys[step % 50] != KEY_NONE &&
			    !policy_is_optional(model->policy, step % 50)) {
				policy_hold(model->policy, step % 50);
				policy_release(model->policy, step % 50);
			}
		}
		policy_destroy(model->policy);
	}
	assert_int_equal(models[0].digest, models[1].digest);
}

static void it_is_found_by_name(void **state)
{
	const struct policy_type *type = *state;

	assert_ptr_equal(policy_type_find(type->name), type);
	assert_non_null(type->summary);
}

int main(void)
{
	int failed = 0;

	for (const struct policy_type *const *row = policy_types; *row; row++) {
		struct policy_type *type = (struct policy_type *)*row;
		const struct CMUnitTest tests[] = {
			cmocka_unit_test_prestate(it_is_found_by_name, type),
			cmocka_unit_test_prestate(any_calls_keep_the_invariants, type),
			cmocka_unit_test_prestate(any_calls_during_a_switch_keep_the_invariants,
						  type),
			cmocka_unit_test_prestate(the_same_seed_gives_the_same_victims, type),
			cmocka_unit_test_prestate(the_only_slot_not_held_is_the_victim, type),
			cmocka_unit_test_prestate(shrinking_waits_for_holds_and_goes_in_steps,
						  type),
			cmocka_unit_test_prestate(switching_goes_in_steps, type),
			cmocka_unit_test_prestate(a_switch_evicts_only_for_a_required_block, type),
			cmocka_unit_test_prestate(short_holds_change_no_decision, type),
		};

		printf("policy %s\n", type->name);
		failed += cmocka_run_group_tests_name(type->name, tests, NULL, NULL);
	}
	return failed ? EXIT_FAILURE : EXIT_SUCCESS;
}
