/*
 * Limits that shrink with the free space, as in Choudhury and Hahne's dynamic thresholds for switch
 * buffers. Only an account with no loan from a pool waits in that pool's line, and nobody passes
 * it. Any other account tries again when it repays, so it ends up in line or gets its loan.
 */
#include "daemon/export/credit.h"

#include <errno.h>

#include "util/rng.h"

#define MAX_LOANS_PER_ACCOUNT 512
#define GROUP_PROBES 16

struct credit_tier {
	size_t max_loan_bytes; /* A round size, and the two pages that an unaligned request adds. */
	size_t pool_bytes, least_pool_bytes;
	unsigned share; /* An account may hold the spare room divided by this. */
};

static const struct credit_tier tiers[CREDIT_POOLS] = {
	{64 * KIB + 2 * BUFFER_PAGE_BYTES, 32 * MIB, 8 * MIB, 4},
	{2 * MIB + 2 * BUFFER_PAGE_BYTES, 64 * MIB, 12 * MIB, 3},
	{SIZE_MAX, 132 * MIB, 34 * MIB, 1},
};

static size_t free_bytes(const struct credit_pool *pool)
{
	return pool->size_bytes - pool->buffers.used_bytes;
}

static struct credit_pool *pool_of(const struct credit_account *account, const struct loan *loan)
{
	return &account->credit->pools[loan->pool];
}

/* The last quarter of a pool is kept for accounts that hold nothing. */
static bool account_has_room(const struct credit_account *account, const struct loan *loan)
{
	const struct credit_pool *pool = pool_of(account, loan);
	size_t held = account->held_bytes[loan->pool], kept = pool->size_bytes / 4;

	return !held || (held + loan->bytes) * pool->tier->share + kept <= free_bytes(pool);
}

/* Up to two thirds of what is free, which is two fifths of an otherwise empty pool. */
static bool group_has_room(const struct credit_account *account, const struct loan *loan)
{
	size_t held = loan->group->held_bytes[loan->pool];

	return !held || (held + loan->bytes) * 3 <= free_bytes(pool_of(account, loan)) * 2;
}

static bool lend(struct credit_account *account, struct loan *loan)
{
	loan->buffer = buffer_get(&pool_of(account, loan)->buffers, loan->bytes);
	if (!loan->buffer)
		return false;
	loan->group->held_bytes[loan->pool] += loan->bytes;
	account->held_bytes[loan->pool] += loan->bytes;
	account->loans++;
	return true;
}

static void serve_waiters(struct task *task)
{
	struct credit_pool *pool = container_of(task, struct credit_pool, serve);

	list_for_each (account, &pool->waiters, struct credit_account, link) {
		struct loan *wanted = &account->wanted;

		if (!group_has_room(account, wanted)) {
			list_remove(&account->link);
			list_append(&wanted->group->waiters[wanted->pool], &account->link);
		} else if (lend(account, wanted)) {
			list_remove(&account->link);
			loop_defer(pool->loop, account->retry);
		} else {
			return;
		}
	}
}

static void room_appeared(struct buffer_pool *buffers)
{
	struct credit_pool *pool = container_of(buffers, struct credit_pool, buffers);

	if (!list_empty(&pool->waiters))
		loop_defer(pool->loop, &pool->serve);
}

int credit_init(struct credit *credit, struct loop *loop, double share)
{
	for (unsigned i = 0; i < CREDIT_POOLS; i++) {
		struct credit_pool *pool = &credit->pools[i];
		size_t spare_bytes = tiers[i].pool_bytes - tiers[i].least_pool_bytes;

		pool->size_bytes = tiers[i].least_pool_bytes +
				   align_down((size_t)(share * (double)spare_bytes), MIB);
		if (buffer_pool_init(&pool->buffers, pool->size_bytes))
			return -ENOMEM;
		pool->buffers.freed = room_appeared;
		pool->tier = &tiers[i];
		pool->loop = loop;
		pool->serve.run = serve_waiters;
		list_init(&pool->waiters);
		for (unsigned group = 0; group < CREDIT_GROUPS; group++)
			list_init(&credit->groups[group].waiters[i]);
	}
	return 0;
}

void credit_destroy(struct credit *credit)
{
	for (unsigned i = 0; i < CREDIT_POOLS && credit->pools[i].tier; i++) {
		task_cancel(&credit->pools[i].serve);
		buffer_pool_destroy(&credit->pools[i].buffers);
	}
}

size_t credit_max_loans(void)
{
	size_t loans = tiers[0].pool_bytes / BUFFER_PAGE_BYTES;

	for (unsigned i = 1; i < CREDIT_POOLS; i++)
		loans += tiers[i].pool_bytes / tiers[i - 1].max_loan_bytes;
	return loans;
}

uint64_t credit_used_bytes(const struct credit *credit)
{
	uint64_t bytes = 0;

	for (unsigned i = 0; i < CREDIT_POOLS; i++)
		bytes += credit->pools[i].buffers.used_bytes;
	return bytes;
}

/* Accounts wait only for a group that holds something. */
static bool group_is_idle(const struct credit_group *group)
{
	for (unsigned i = 0; i < CREDIT_POOLS; i++)
		if (group->held_bytes[i])
			return false;
	return true;
}

/* Open addressing. In a crowded table two devices would share a group, which is only stricter. */
static struct credit_group *group_of(struct credit *credit, const struct device *device)
{
	uint64_t home = hash_u64((uintptr_t)device);
	struct credit_group *group = NULL;

	for (unsigned probe = 0; probe < GROUP_PROBES; probe++) {
		group = &credit->groups[(home + probe) % CREDIT_GROUPS];
		if (group->device == device || group_is_idle(group)) {
			group->device = device;
			break;
		}
	}
	return group;
}

static struct loan loan_for(struct credit_group *group, size_t bytes)
{
	struct loan loan = {.group = group,
			    .bytes = (uint32_t)align_up(max_u64(bytes, 1), BUFFER_PAGE_BYTES)};

	while (loan.bytes > tiers[loan.pool].max_loan_bytes)
		loan.pool++;
	return loan;
}

static void refuse(struct credit_account *account, const struct loan *loan)
{
	struct credit_pool *pool = pool_of(account, loan);

	if (!account->stalled && free_bytes(pool) < pool->size_bytes / 2)
		pool->contended = true;
	if (account->held_bytes[loan->pool] || account->loans == MAX_LOANS_PER_ACCOUNT) {
		account->refused = true;
		return;
	}
	account->wanted = *loan;
	list_append(&pool->waiters, &account->link);
	loop_defer(pool->loop, &pool->serve);
}

bool credit_borrow(struct credit_account *account, const struct device *device, size_t bytes,
		   struct loan *loan)
{
	*loan = loan_for(group_of(account->credit, device), bytes);
	if (account->wanted.bytes == loan->bytes) {
		if (!account->wanted.buffer)
			return false;
		*loan = account->wanted;
		account->wanted = (struct loan){0};
		return true;
	}
	if (account->wanted.bytes)
		credit_withdraw(account);

	if (account->loans < MAX_LOANS_PER_ACCOUNT &&
	    list_empty(&pool_of(account, loan)->waiters) && !credit_group_starves(loan) &&
	    account_has_room(account, loan) && group_has_room(account, loan) && lend(account, loan))
		return true;
	refuse(account, loan);
	return false;
}

void credit_withdraw(struct credit_account *account)
{
	account->refused = false;
	if (account->wanted.buffer) {
		credit_repay(account, &account->wanted);
	} else if (account->wanted.bytes) {
		list_remove(&account->link);
		room_appeared(
			&pool_of(account, &account->wanted)->buffers); /* For the next in line. */
	}
	account->wanted = (struct loan){0};
}

void credit_leave_group(struct credit_account *account, struct loan *loan)
{
	struct credit_pool *pool = pool_of(account, loan);

	if (!loan->group)
		return;
	loan->group->held_bytes[loan->pool] -= loan->bytes;
	if (credit_group_starves(loan)) {
		list_splice(&pool->waiters, &loan->group->waiters[loan->pool]);
		loop_defer(pool->loop, &pool->serve);
	}
	loan->group = NULL;
}

void credit_repay(struct credit_account *account, struct loan *loan)
{
	credit_leave_group(account, loan);
	account->held_bytes[loan->pool] -= loan->bytes;
	account->loans--;
	buffer_put(loan->buffer);
	if (account->refused) {
		/* In the next turn, or a client with a long queue of hits would keep the loop. */
		account->refused = false;
		loop_yield(pool_of(account, loan)->loop, account->retry);
	}
}

enum credit_pressure credit_pressure_on(const struct credit_account *account)
{
	enum credit_pressure pressure = PRESSURE_NONE;

	for (unsigned i = 0; i < CREDIT_POOLS; i++) {
		if (!account->held_bytes[i])
			continue;

		const struct credit_pool *pool = &account->credit->pools[i];

		if (!list_empty(&pool->waiters))
			return PRESSURE_STARVING;
		if (pool->contended)
			pressure = PRESSURE_SLOWING;
	}
	return pressure;
}

void credit_forget_pressure(struct credit *credit)
{
	for (unsigned i = 0; i < CREDIT_POOLS; i++)
		credit->pools[i].contended = false;
}
