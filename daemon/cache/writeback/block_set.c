/* A node's priority is the hash of its key, so the shape depends on the members alone. */
#include "daemon/cache/writeback/block_set.h"

#include "util/rng.h"

struct block_node {
	uint64_t key;  /* The block number over 64. */
	uint64_t bits; /* Never 0. */
	uint32_t child[2];
};

int block_pool_init(struct block_pool *pool, uint32_t max_blocks)
{
	/* Node 0 stands for none. */
	*pool = (struct block_pool){.capacity = max_blocks + 1, .fresh = 1};

	int err = arena_reserve(&pool->arena, pool->capacity * sizeof(struct block_node));

	pool->nodes = (struct block_node *)pool->arena.base;
	return err;
}

void block_pool_destroy(struct block_pool *pool)
{
	arena_release(&pool->arena);
}

static uint64_t bit_of(uint64_t block)
{
	return (uint64_t)1 << block % 64;
}

static uint64_t priority(const struct block_pool *pool, uint32_t node)
{
	return hash_u64(pool->nodes[node].key);
}

static uint32_t find(const struct block_pool *pool, uint32_t node, uint64_t key)
{
	while (node && pool->nodes[node].key != key)
		node = pool->nodes[node].child[key > pool->nodes[node].key];
	return node;
}

bool block_set_has(const struct block_pool *pool, const struct block_set *set, uint64_t block)
{
	uint32_t node = find(pool, set->root, block / 64);

	return node && pool->nodes[node].bits & bit_of(block);
}

static uint32_t node_create(struct block_pool *pool, uint64_t key)
{
	uint32_t node = pool->free;

	if (node)
		pool->free = pool->nodes[node].child[0];
	else
		node = pool->fresh++;
	assert(node < pool->capacity);
	pool->nodes[node] = (struct block_node){.key = key};
	return node;
}

/* Descend to the new node's rank, and split what hangs there between its two children. */
static uint32_t insert(struct block_pool *pool, uint32_t *place, uint64_t key)
{
	uint32_t node = node_create(pool, key);
	uint32_t *sides[2] = {&pool->nodes[node].child[0], &pool->nodes[node].child[1]};

	while (*place && priority(pool, *place) > priority(pool, node))
		place = &pool->nodes[*place].child[key > pool->nodes[*place].key];
	for (uint32_t rest = *place; rest;) {
		bool above = pool->nodes[rest].key > key;

		*sides[above] = rest;
		sides[above] = &pool->nodes[rest].child[!above];
		rest = *sides[above];
	}
	*sides[0] = *sides[1] = 0;
	return *place = node;
}

static uint32_t find_or_insert(struct block_pool *pool, struct block_set *set, uint64_t key)
{
	uint32_t node = find(pool, set->root, key);

	return node ? node : insert(pool, &set->root, key);
}

void block_set_add(struct block_pool *pool, struct block_set *set, uint64_t block)
{
	pool->nodes[find_or_insert(pool, set, block / 64)].bits |= bit_of(block);
}

/* Merge the node's two children into its place. */
static void erase(struct block_pool *pool, uint32_t *place)
{
	uint32_t node = *place;
	uint32_t sides[2] = {pool->nodes[node].child[0], pool->nodes[node].child[1]};

	while (sides[0] && sides[1]) {
		bool above = priority(pool, sides[1]) > priority(pool, sides[0]);

		*place = sides[above];
		place = &pool->nodes[*place].child[!above];
		sides[above] = *place;
	}
	*place = sides[0] | sides[1];
	pool->nodes[node].child[0] = pool->free;
	pool->free = node;
}

void block_set_remove(struct block_pool *pool, struct block_set *set, uint64_t block)
{
	uint32_t *place = &set->root;

	while (*place && pool->nodes[*place].key != block / 64)
		place = &pool->nodes[*place].child[block / 64 > pool->nodes[*place].key];
	if (*place && !(pool->nodes[*place].bits &= ~bit_of(block)))
		erase(pool, place);
}

void block_set_merge(struct block_pool *pool, struct block_set *set, struct block_set *from)
{
	while (from->root) {
		uint64_t key = pool->nodes[from->root].key, bits = pool->nodes[from->root].bits;

		erase(pool, &from->root);
		pool->nodes[find_or_insert(pool, set, key)].bits |= bits;
	}
}

uint64_t block_set_next(const struct block_pool *pool, const struct block_set *set, uint64_t from)
{
	uint64_t next = BLOCK_NONE;

	for (uint32_t index = set->root; index;) {
		const struct block_node *node = &pool->nodes[index];
		uint64_t bits = node->key < from / 64 ? 0 : node->bits;

		if (node->key == from / 64)
			bits &= ~(bit_of(from) - 1);
		if (bits)
			next = node->key * 64 + (uint64_t)__builtin_ctzll(bits);
		index = node->child[!bits];
	}
	return next;
}
