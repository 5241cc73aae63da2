/*
 * An ordered set of block numbers, for finding dirty blocks by offset. It is a treap of 64-block
 * bitmaps, so dense runs cost next to nothing and a lone block costs one node.
 */
#pragma once

#include "util/arena.h"

#define BLOCK_NONE UINT64_MAX

struct block_node;

/* Nodes for any number of sets. */
struct block_pool {
	struct arena arena;
	struct block_node *nodes;
	uint32_t capacity;
	uint32_t fresh; /* The first node never used. */
	uint32_t free;
};

/* A zeroed struct is empty. */
struct block_set {
	uint32_t root;
};

/* The sets together never hold more than `max_blocks`. Returns 0 or -ENOMEM. */
int block_pool_init(struct block_pool *pool, uint32_t max_blocks);
void block_pool_destroy(struct block_pool *pool);

static inline bool block_set_empty(const struct block_set *set)
{
	return !set->root;
}

bool block_set_has(const struct block_pool *pool, const struct block_set *set, uint64_t block);
void block_set_add(struct block_pool *pool, struct block_set *set, uint64_t block);
void block_set_remove(struct block_pool *pool, struct block_set *set, uint64_t block);

/* Add the members of `from`, and leave it empty. Takes time in proportion to their number. */
void block_set_merge(struct block_pool *pool, struct block_set *set, struct block_set *from);

/* The least member that is at least `from`, or BLOCK_NONE. */
uint64_t block_set_next(const struct block_pool *pool, const struct block_set *set, uint64_t from);
