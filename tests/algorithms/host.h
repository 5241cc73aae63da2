/* A policy driven as the server drives it, with blocks named by number. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#include "policy/policy.h"

/* The cache lasts until the next one is made. */
struct policy *host_create(const char *policy_name, uint32_t capacity_blocks);
int host_teardown(void **state);

/* One read of `count` blocks from a disk. The container is also their class. Returns its hits. */
uint32_t host_request(struct policy *policy, class_id container, uint64_t first, uint32_t count);
void host_write(struct policy *policy, class_id container, uint64_t first, uint32_t count);

/* The same blocks, each in a request of its own. */
uint32_t host_each(struct policy *policy, class_id container, uint64_t first, uint32_t count);

uint32_t host_cached(const struct policy *policy, class_id container, uint64_t first,
		     uint32_t count);

/* Each letter reads one block: a capital from container 1, any other from container 0. */
void host_spell(struct policy *policy, const char *letters);

/* The letters that are cached, capitals first. */
const char *host_letters(const struct policy *policy);
