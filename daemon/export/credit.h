/*
 * The memory that requests may hold, and who gets it next. Every request borrows one buffer, from
 * the pool for its size, so that large requests never keep small ones waiting. A connection or a
 * device that holds nothing may take whatever is free; one that holds something may take only a
 * fraction of it. So whoever is stuck, be it a client or a device, leaves room for the others.
 *
 * Enough hung devices would still fill a pool, and their buffers cannot be taken back. So what has
 * been at a device for a long time is made up for with *overflow*: buffers from outside the pool,
 * of which each device may hold only a few.
 */
#pragma once

#include "util/buffer.h"
#include "util/loop.h"

#define CREDIT_POOLS 3
#define CREDIT_GROUPS 2048 /* Twice the devices there can be. */
#define CREDIT_AGES 3

struct credit_pool {
	struct buffer_pool buffers;
	const struct credit_tier *tier;
	size_t size_bytes;
	struct loop *loop;
	struct list waiters; /* Accounts that hold nothing here, by their turns. */
	struct list refused; /* Those that hold something, and want more. */
	uint64_t turn;	     /* The latest that has been served. */
	struct task serve;
	bool contended; /* Over half full, it refused an account that was not stalled. */

	size_t lent_bytes; /* To accounts. A command that timed out may hold further buffers. */
	size_t overflow_bytes;
	uint32_t overflow_buffers;
	size_t running_bytes[CREDIT_AGES]; /* By ticks since they started. The oldest are stuck. */
	uint32_t ticks;
	struct timer tick;
};

/* A device's loans, but for those that only wait for a client to take the reply. */
struct credit_group {
	uintptr_t key; /* An idle group is anyone's. */
	size_t held_bytes[CREDIT_POOLS];
	size_t overflow_bytes[CREDIT_POOLS]; /* Until they are freed, whoever holds them. */
	struct list waiters[CREDIT_POOLS];   /* Accounts that wait for `held_bytes` to fall. */
};

struct credit {
	struct credit_pool pools[CREDIT_POOLS];
	struct credit_group groups[CREDIT_GROUPS];
};

struct loan {
	struct buffer *buffer;
	struct credit_group *group; /* NULL once it has left. */
	uint32_t bytes;
	uint32_t pool;
	uint32_t started_tick;
	bool running;
};

/* A container's. Containers take turns in a line, however many accounts each has. Starts zeroed. */
struct credit_turns {
	uint64_t last[CREDIT_POOLS];
};

/* A connection's loans. */
struct credit_account {
	/* The caller sets these. The rest starts zeroed. */
	struct credit *credit;
	struct credit_turns *turns;
	struct task *retry; /* Queued when a refused credit_borrow() is worth repeating. */
	bool stalled;	    /* The client does not keep up, so its wants are not pressure. */

	size_t held_bytes[CREDIT_POOLS];
	uint32_t loans;
	struct list refused_link;
	struct list link;
	uint64_t turn;
	struct loan wanted; /* While it waits in line; then with a buffer, until it is collected. */
};

/*
 * On a zeroed struct, which is to be destroyed even if this gives -ENOMEM. `share` goes from 0, for
 * the least pools that work, to 1.
 */
int credit_init(struct credit *credit, struct loop *loop, double share);
void credit_destroy(struct credit *credit);

size_t credit_max_loans(void);
uint64_t credit_used_bytes(const struct credit *credit);

/*
 * Lend at least `bytes`, which may be 0. Or else return false, and queue `retry` later. The key is
 * the address of what the request may have to wait for, as a rule a device.
 */
bool credit_borrow(struct credit_account *account, uintptr_t group_key, size_t bytes,
		   struct loan *loan);

/* The request now waits for the device, and no longer for the client. */
void credit_start(struct credit_account *account, struct loan *loan);

static inline bool credit_is_awaited(const struct credit_account *account)
{
	return account->wanted.bytes;
}

/* Stop waiting for what credit_borrow() refused. */
void credit_withdraw(struct credit_account *account);

/* The device has done its part; from now on the loan counts against the connection alone. */
void credit_leave_group(struct credit_account *account, struct loan *loan);

void credit_repay(struct credit_account *account, struct loan *loan);

enum credit_pressure {
	PRESSURE_NONE,
	PRESSURE_SLOWING,  /* Others get less than they ask for. */
	PRESSURE_STARVING, /* Someone gets nothing. */
};

/* What the pools that this account has loans from are under, since credit_forget_pressure(). */
enum credit_pressure credit_pressure_on(const struct credit_account *account);
void credit_forget_pressure(struct credit *credit);

/* Whether someone gets nothing because of what this loan's group holds. */
static inline bool credit_group_starves(const struct loan *loan)
{
	return loan->group && !list_empty(&loan->group->waiters[loan->pool]);
}
