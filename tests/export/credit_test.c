/* Credit, with accounts that borrow and repay in a seeded random order. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdlib.h>

#include <cmocka.h>

#include "blkmap/device.h"
#include "daemon/export/credit.h"
#include "util/rng.h"

#define BORROWERS 40
#define DEVICES 3
#define MAX_LOANS 512
#define LARGEST_BYTES (32 * MIB + 4 * KIB)

struct borrower {
	struct credit_account account;
	struct credit_turns turns;
	const struct device *device;
	struct task retry;
	bool waiting;
	size_t wanted_bytes;
	unsigned count;
	struct loan loans[MAX_LOANS];
};

struct bank {
	struct loop loop;
	struct credit credit;
	struct device devices[BORROWERS];
	struct borrower borrowers[BORROWERS];
};

static bool borrow(struct borrower *borrower, size_t bytes)
{
	struct loan loan;

	borrower->wanted_bytes = bytes;
	borrower->waiting =
		!credit_borrow(&borrower->account, (uintptr_t)borrower->device, bytes, &loan);
	if (borrower->waiting)
		return false;
	assert_true((size_t)loan.buffer->pages * BUFFER_PAGE_BYTES >= bytes);
	assert_true(borrower->count < MAX_LOANS);
	borrower->loans[borrower->count++] = loan;
	return true;
}

static void retry(struct task *task)
{
	struct borrower *borrower = container_of(task, struct borrower, retry);

	if (borrower->waiting)
		borrow(borrower, borrower->wanted_bytes);
}

static void repay(struct borrower *borrower, unsigned index)
{
	credit_repay(&borrower->account, &borrower->loans[index]);
	borrower->loans[index] = borrower->loans[--borrower->count];
}

static void settle(struct bank *bank)
{
	while (!list_empty(&bank->loop.tasks) || !list_empty(&bank->loop.yielded))
		loop_turn(&bank->loop);
}

static int open_bank(void **state)
{
	struct bank *bank = *state = calloc(1, sizeof(*bank));
	struct error error;

	if (!bank || loop_init(&bank->loop, ENGINE_LIBAIO, &error))
		return -1;
	for (unsigned i = 0; i < BORROWERS; i++) {
		struct borrower *borrower = &bank->borrowers[i];

		borrower->retry.run = retry;
		borrower->account.credit = &bank->credit;
		borrower->device = &bank->devices[i % DEVICES];
		borrower->account.turns = &borrower->turns;
		borrower->account.retry = &borrower->retry;
	}
	return credit_init(&bank->credit, &bank->loop, 1);
}

static int close_bank(void **state)
{
	struct bank *bank = *state;

	credit_destroy(&bank->credit);
	loop_destroy(&bank->loop);
	free(bank);
	return 0;
}

static void take_a_random_step(struct bank *bank, struct rng *rng)
{
	static const size_t sizes[] = {0, 4 * KIB, 64 * KIB, MIB, 2 * MIB, 5 * MIB, LARGEST_BYTES};
	struct borrower *borrower = &bank->borrowers[rng_below(rng, BORROWERS)];
	unsigned index = (unsigned)rng_below(rng, borrower->count);

	if (rng_chance(rng, 0.1)) {
		settle(bank);
	} else if (rng_chance(rng, 0.03)) {
		credit_withdraw(&borrower->account);
		borrower->waiting = false;
	} else if (!borrower->waiting || rng_chance(rng, 0.05)) {
		borrow(borrower, sizes[rng_below(rng, ARRAY_SIZE(sizes))]);
	} else if (borrower->count && rng_chance(rng, 0.5)) {
		credit_leave_group(&borrower->account, &borrower->loans[index]);
	} else if (borrower->count) {
		repay(borrower, index);
	}
}

static void repay_everything(struct bank *bank)
{
	for (bool repaid = true; repaid;) {
		settle(bank);
		repaid = false;
		for (unsigned i = 0; i < BORROWERS; i++)
			for (; bank->borrowers[i].count; repaid = true)
				repay(&bank->borrowers[i], 0);
	}
}

static void nobody_is_left_waiting_once_all_is_repaid(void **state)
{
	struct bank *bank = *state;

	for (uint64_t seed = 0; seed < 200; seed++) {
		struct rng rng = {seed};

		for (unsigned step = 0; step < 2000; step++)
			take_a_random_step(bank, &rng);
		repay_everything(bank);
		for (unsigned i = 0; i < BORROWERS; i++)
			if (bank->borrowers[i].waiting)
				fail_msg("seed %d leaves borrower %u waiting", (int)seed, i);
		assert_int_equal(credit_used_bytes(&bank->credit), 0);
	}
}

static void a_stuck_device_leaves_room_for_every_size(void **state)
{
	static const size_t sizes[] = {4 * KIB, 64 * KIB, MIB, 4 * MIB, LARGEST_BYTES};
	struct bank *bank = *state;

	for (size_t size = 0; size < ARRAY_SIZE(sizes); size++) {
		for (unsigned i = 0; i < BORROWERS; i += DEVICES)
			while (borrow(&bank->borrowers[i], sizes[size]))
				continue;
		settle(bank);
		assert_true(borrow(&bank->borrowers[1], sizes[size]));
		assert_true(borrow(&bank->borrowers[2], sizes[size]));
		repay_everything(bank);
	}
}

static void a_large_request_is_not_passed_by_smaller_ones(void **state)
{
	struct bank *bank = *state;
	struct borrower *large = &bank->borrowers[4], *smaller = &bank->borrowers[5];

	for (unsigned i = 0; i < 4; i++) {
		assert_true(borrow(&bank->borrowers[i], LARGEST_BYTES));
		credit_leave_group(&bank->borrowers[i].account, &bank->borrowers[i].loans[0]);
	}
	assert_int_equal(credit_pressure_on(&bank->borrowers[0].account), PRESSURE_NONE);
	assert_false(borrow(large, LARGEST_BYTES));
	assert_false(borrow(smaller, 3 * MIB));
	settle(bank);
	assert_true(large->waiting && smaller->waiting);
	assert_int_equal(credit_pressure_on(&bank->borrowers[0].account), PRESSURE_STARVING);

	repay(&bank->borrowers[0], 0);
	settle(bank);
	assert_false(large->waiting || smaller->waiting);
}

static void wait_for_ticks(struct bank *bank)
{
	while (loop_has_timers(&bank->loop))
		loop_turn(&bank->loop);
	settle(bank);
}

/* A command that has timed out keeps its buffer after the loan is repaid. */
static void abandoned_buffers_are_made_up_for_once_for_each_device(void **state)
{
	struct bank *bank = *state;
	struct buffer *abandoned[BORROWERS];
	struct borrower *first = &bank->borrowers[0];

	for (unsigned i = 0; i < BORROWERS; i++) {
		struct borrower *borrower = &bank->borrowers[i];

		borrower->device = &bank->devices[i];
		assert_true(borrow(borrower, LARGEST_BYTES));
		abandoned[i] = buffer_hold(borrower->loans[0].buffer);
		repay(borrower, 0);
	}
	assert_false(borrow(&bank->borrowers[BORROWERS - 1], LARGEST_BYTES));
	assert_true(borrow(first, LARGEST_BYTES));
	assert_false(borrow(first, LARGEST_BYTES));
	for (unsigned i = 0; i < BORROWERS; i++)
		buffer_put(abandoned[i]);
	repay_everything(bank);
	assert_int_equal(credit_used_bytes(&bank->credit), 0);
}

static void only_a_device_that_keeps_its_loans_causes_overflow(void **state)
{
	struct bank *bank = *state;
	struct borrower *last = &bank->borrowers[4];

	for (struct borrower *borrower = bank->borrowers; borrower <= last; borrower++) {
		borrower->device = &bank->devices[borrower - bank->borrowers];
		assert_int_equal(borrow(borrower, LARGEST_BYTES), borrower != last);
	}
	wait_for_ticks(bank);
	assert_true(last->waiting);
	credit_start(&bank->borrowers[0].account, &bank->borrowers[0].loans[0]);
	wait_for_ticks(bank);
	assert_false(last->waiting);
	repay_everything(bank);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test_setup_teardown(nobody_is_left_waiting_once_all_is_repaid,
						open_bank, close_bank),
		cmocka_unit_test_setup_teardown(a_stuck_device_leaves_room_for_every_size,
						open_bank, close_bank),
		cmocka_unit_test_setup_teardown(a_large_request_is_not_passed_by_smaller_ones,
						open_bank, close_bank),
		cmocka_unit_test_setup_teardown(
			abandoned_buffers_are_made_up_for_once_for_each_device, open_bank,
			close_bank),
		cmocka_unit_test_setup_teardown(only_a_device_that_keeps_its_loans_causes_overflow,
						open_bank, close_bank),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
