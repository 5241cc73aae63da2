#include "tests/algorithms/host.h"

#include <ctype.h>

#include "policy/price.h"

static struct policy *current;

struct policy *host_create(const char *policy_name, uint32_t capacity_blocks)
{
	host_teardown(NULL);
	current = policy_create(&(struct policy_config){
		.type = policy_type_find(policy_name),
		.capacity_blocks = capacity_blocks,
		.block_bytes = 4096,
		.seed = POLICY_DEFAULT_SEED,
	});
	assert_non_null(current);
	return current;
}

int host_teardown(void **state)
{
	if (current)
		policy_check(current);
	policy_destroy(current);
	current = NULL;
	return 0;
}

static uint32_t play(struct policy *policy, class_id container, uint64_t first, uint32_t count,
		     bool write)
{
	const struct read_cost disk = {.wait_ns = 8e6, .ns_per_byte = 5};
	struct access access = {.class = container,
				.write = write,
				.price = block_price(&disk, 4096, count),
				.request_blocks = count};
	uint32_t hits = 0;

	for (; access.request_index < count; access.request_index++) {
		access.key = key_make(container, first + access.request_index);

		slot_id slot = policy_find(policy, access.key);

		if (slot == SLOT_NONE)
			policy_admit(policy, &access);
		else
			policy_hit(policy, slot, &access);
		hits += slot != SLOT_NONE;
	}
	return hits;
}

uint32_t host_request(struct policy *policy, class_id container, uint64_t first, uint32_t count)
{
	return play(policy, container, first, count, false);
}

void host_write(struct policy *policy, class_id container, uint64_t first, uint32_t count)
{
	play(policy, container, first, count, true);
}

uint32_t host_each(struct policy *policy, class_id container, uint64_t first, uint32_t count)
{
	uint32_t hits = 0;

	for (uint32_t i = 0; i < count; i++)
		hits += host_request(policy, container, first + i, 1);
	return hits;
}

uint32_t host_cached(const struct policy *policy, class_id container, uint64_t first,
		     uint32_t count)
{
	uint32_t cached = 0;

	for (uint32_t i = 0; i < count; i++)
		cached += policy_find(policy, key_make(container, first + i)) != SLOT_NONE;
	return cached;
}

static class_id container_of_letter(int letter)
{
	return isupper(letter) ? 1 : 0;
}

void host_spell(struct policy *policy, const char *letters)
{
	for (; *letters; letters++)
		host_request(policy, container_of_letter(*letters), (uint64_t)*letters, 1);
}

const char *host_letters(const struct policy *policy)
{
	static char letters['z' - 'A' + 2];
	char *end = letters;

	for (int letter = 'A'; letter <= 'z'; letter++)
		if (host_cached(policy, container_of_letter(letter), (uint64_t)letter, 1))
			*end++ = (char)letter;
	*end = '\0';
	return letters;
}
