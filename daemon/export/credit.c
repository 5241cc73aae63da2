/*
 * Limits that shrink with the free space, as in Choudhury and Hahne's dynamic thresholds for switch
 * buffers. Only an account with no loan from a pool waits in that pool's line, and nobody passes
 * it but with overflow. Any other account tries again when it repays, so it ends up in line or gets
 * its loan.
 */
#include "daemon/export/credit.h"

#include <errno.h>
#include <stdlib.h>

#include "util/rng.h"

#define MAX_LOANS_PER_ACCOUNT 512
#define GROUP_PROBES 16
#define TICK_NS (250 * NS_PER_MS)
#define STUCK (CREDIT_AGES - 1)

/* A group may have one overflow buffer; or several, up to this part of the pool. */
#define OVERFLOW_DIVISOR 64
#define MAX_SHARED_OVERFLOW_BUFFERS 4096 /* Beyond this many in a pool, only one. */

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

static void serve_line_soon(struct credit_pool *pool)
{
	if (!list_empty(&pool->waiters))
		loop_defer(pool->loop, &pool->serve);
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

static void book(struct credit_account *account, const struct loan *loan)
{
	pool_of(account, loan)->lent_bytes += loan->bytes;
	loan->group->held_bytes[loan->pool] += loan->bytes;
	account->held_bytes[loan->pool] += loan->bytes;
	account->loans++;
}

static bool lend(struct credit_account *account, struct loan *loan)
{
	loan->buffer = buffer_get(&pool_of(account, loan)->buffers, loan->bytes);
	if (loan->buffer)
		book(account, loan);
	return loan->buffer;
}

static size_t used_bytes(const struct credit_pool *pool)
{
	return pool->buffers.used_bytes + pool->overflow_bytes;
}

/* What will come back without a hung device's help. */
static size_t live_bytes(const struct credit_pool *pool)
{
	return pool->lent_bytes - pool->running_bytes[STUCK];
}

static bool is_clogged(const struct credit_pool *pool)
{
	return used_bytes(pool) > live_bytes(pool);
}

/* A pool of one buffer, which goes when that does. */
struct overflow {
	struct buffer_pool buffers;
	struct credit_pool *pool;
	struct loan loan;
};

static void overflow_freed(struct buffer_pool *buffers)
{
	struct overflow *overflow = container_of(buffers, struct overflow, buffers);
	const struct loan *loan = &overflow->loan;

	loan->group->overflow_bytes[loan->pool] -= loan->bytes;
	overflow->pool->overflow_bytes -= loan->bytes;
	overflow->pool->overflow_buffers--;
	serve_line_soon(overflow->pool);
	buffer_pool_destroy(buffers);
	free(overflow);
}

static bool may_overflow(const struct credit_pool *pool, const struct loan *loan)
{
	size_t held = max_u64(loan->group->held_bytes[loan->pool],
			      loan->group->overflow_bytes[loan->pool]);

	if (!is_clogged(pool) || live_bytes(pool) + loan->bytes > pool->size_bytes)
		return false;
	return !held || (held + loan->bytes <= pool->size_bytes / OVERFLOW_DIVISOR &&
			 pool->overflow_buffers < MAX_SHARED_OVERFLOW_BUFFERS);
}

static bool lend_overflow(struct credit_account *account, struct loan *loan)
{
	struct credit_pool *pool = pool_of(account, loan);
	struct overflow *overflow = may_overflow(pool, loan) ? calloc(1, sizeof(*overflow)) : NULL;

	if (!overflow || buffer_pool_init(&overflow->buffers, loan->bytes)) {
		free(overflow);
		return false;
	}
	loan->buffer = buffer_get(&overflow->buffers, loan->bytes);
	overflow->buffers.freed = overflow_freed;
	overflow->pool = pool;
	overflow->loan = *loan;
	loan->group->overflow_bytes[loan->pool] += loan->bytes;
	pool->overflow_bytes += loan->bytes;
	pool->overflow_buffers++;
	book(account, loan);
	return true;
}

static uint64_t turn_at(const struct list *link)
{
	return container_of(link, struct credit_account, link)->turn;
}

static void join_line(struct list *line, struct credit_account *account)
{
	struct list *place = line;

	while (place->prev != line && turn_at(place->prev) > account->turn)
		place = place->prev;
	list_insert_before(place, &account->link);
}

static void merge_lines(struct list *line, struct list *from)
{
	for (struct list *place = line->next; !list_empty(from);) {
		while (place != line && turn_at(place) <= turn_at(from->next))
			place = place->next;
		list_insert_before(place, list_shift(from));
	}
}

static void serve_waiters(struct task *task)
{
	struct credit_pool *pool = container_of(task, struct credit_pool, serve);
	bool first = true;

	list_for_each (account, &pool->waiters, struct credit_account, link) {
		struct loan *wanted = &account->wanted;
		bool has_room = group_has_room(account, wanted);

		if ((first && has_room && lend(account, wanted)) ||
		    lend_overflow(account, wanted)) {
			list_remove(&account->link);
			pool->turn = max_u64(pool->turn, account->turn);
			loop_defer(pool->loop, account->retry);
		} else if (!has_room) {
			list_remove(&account->link);
			join_line(&wanted->group->waiters[wanted->pool], account);
		} else if (is_clogged(pool)) {
			first = false;
		} else {
			return;
		}
	}
}

static void room_appeared(struct buffer_pool *buffers)
{
	serve_line_soon(container_of(buffers, struct credit_pool, buffers));
}

/* In the next turn, or a client with a long queue of hits would keep the loop. */
static void retry_refused(struct credit_pool *pool, struct credit_account *account)
{
	list_remove(&account->refused_link);
	loop_yield(pool->loop, account->retry);
}

static void age_loans(struct timer *timer)
{
	struct credit_pool *pool = container_of(timer, struct credit_pool, tick);
	size_t *bytes = pool->running_bytes;

	static_assert(STUCK == 2, "a loan is stuck once it has run for a whole tick");
	pool->ticks++;
	bytes[STUCK] += bytes[1];
	bytes[1] = bytes[0];
	bytes[0] = 0;
	if (bytes[1])
		loop_arm(pool->loop, timer, TICK_NS);
	if (!is_clogged(pool))
		return;
	serve_line_soon(pool);
	list_for_each (account, &pool->refused, struct credit_account, refused_link)
		retry_refused(pool, account);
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
		pool->tick.fire = age_loans;
		list_init(&pool->waiters);
		list_init(&pool->refused);
		for (unsigned group = 0; group < CREDIT_GROUPS; group++)
			list_init(&credit->groups[group].waiters[i]);
	}
	return 0;
}

void credit_destroy(struct credit *credit)
{
	for (unsigned i = 0; i < CREDIT_POOLS && credit->pools[i].tier; i++) {
		task_cancel(&credit->pools[i].serve);
		timer_cancel(&credit->pools[i].tick);
		buffer_pool_destroy(&credit->pools[i].buffers);
	}
}

size_t credit_max_loans(void)
{
	size_t loans = tiers[0].pool_bytes / BUFFER_PAGE_BYTES;

	for (unsigned i = 1; i < CREDIT_POOLS; i++)
		loans += tiers[i].pool_bytes / tiers[i - 1].max_loan_bytes;
	return loans + (size_t)CREDIT_POOLS * (MAX_SHARED_OVERFLOW_BUFFERS + CREDIT_GROUPS);
}

uint64_t credit_used_bytes(const struct credit *credit)
{
	uint64_t bytes = 0;

	for (unsigned i = 0; i < CREDIT_POOLS; i++)
		bytes += used_bytes(&credit->pools[i]);
	return bytes;
}

/* Accounts wait only for a group that holds something. */
static bool group_is_idle(const struct credit_group *group)
{
	for (unsigned i = 0; i < CREDIT_POOLS; i++)
		if (group->held_bytes[i] || group->overflow_bytes[i])
			return false;
	return true;
}

/* Open addressing. In a crowded table two devices would share a group, which is only stricter. */
static struct credit_group *group_of(struct credit *credit, uintptr_t key)
{
	uint64_t home = hash_u64(key);
	struct credit_group *group = NULL;

	for (unsigned probe = 0; probe < GROUP_PROBES; probe++) {
		group = &credit->groups[(home + probe) % CREDIT_GROUPS];
		if (group->key == key || group_is_idle(group)) {
			group->key = key;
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
		list_append(&pool->refused, &account->refused_link);
		return;
	}

	uint64_t *last_turn = &account->turns->last[loan->pool];

	account->wanted = *loan;
	account->turn = *last_turn = max_u64(*last_turn, pool->turn) + 1;
	join_line(&pool->waiters, account);
	loop_defer(pool->loop, &pool->serve);
}

bool credit_borrow(struct credit_account *account, uintptr_t group_key, size_t bytes,
		   struct loan *loan)
{
	*loan = loan_for(group_of(account->credit, group_key), bytes);
	list_remove(&account->refused_link);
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
	if (account->loans < MAX_LOANS_PER_ACCOUNT && lend_overflow(account, loan))
		return true;
	refuse(account, loan);
	return false;
}

void credit_start(struct credit_account *account, struct loan *loan)
{
	struct credit_pool *pool = pool_of(account, loan);

	loan->running = true;
	loan->started_tick = pool->ticks;
	pool->running_bytes[0] += loan->bytes;
	if (!timer_armed(&pool->tick))
		loop_arm(pool->loop, &pool->tick, TICK_NS);
}

void credit_withdraw(struct credit_account *account)
{
	list_remove(&account->refused_link);
	if (account->wanted.buffer) {
		credit_repay(account, &account->wanted);
	} else if (account->wanted.bytes) {
		list_remove(&account->link);
		serve_line_soon(pool_of(account, &account->wanted));
	}
	account->wanted = (struct loan){0};
}

void credit_leave_group(struct credit_account *account, struct loan *loan)
{
	struct credit_pool *pool = pool_of(account, loan);

	if (!loan->group)
		return;
	if (loan->running)
		pool->running_bytes[min_u64(pool->ticks - loan->started_tick, STUCK)] -=
			loan->bytes;
	loan->group->held_bytes[loan->pool] -= loan->bytes;
	if (credit_group_starves(loan)) {
		merge_lines(&pool->waiters, &loan->group->waiters[loan->pool]);
		loop_defer(pool->loop, &pool->serve);
	}
	loan->group = NULL;
}

void credit_repay(struct credit_account *account, struct loan *loan)
{
	struct credit_pool *pool = pool_of(account, loan);

	credit_leave_group(account, loan);
	account->held_bytes[loan->pool] -= loan->bytes;
	account->loans--;
	pool->lent_bytes -= loan->bytes;
	buffer_put(loan->buffer);
	serve_line_soon(pool); /* Even if a device keeps the buffer, overflow may now replace it. */
	if (list_linked(&account->refused_link))
		retry_refused(pool, account);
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
