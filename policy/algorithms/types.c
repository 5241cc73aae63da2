/* The table of policies. Help texts and the conformance suite walk it. */
#include "policy/algorithms/types.h"

#include <strings.h>

#define TYPE(...) (&(const struct policy_type){__VA_ARGS__})

const struct policy_type *const policy_types[] = {
	TYPE(.name = "ancr", .ops = &ancr_ops,
	     .summary = "keeps the blocks that save the most waiting, and tunes itself"),
	TYPE(.name = "ancr-paper", .ops = &ancr_paper_ops, .summary = "ANCR as it was published"),
	TYPE(.name = "lru", .ops = &lru_ops, .summary = "evicts the least recently used block"),
	TYPE(.name = "slru", .ops = &slru_ops,
	     .summary = "lru, with half the cache kept for blocks that were hit"),
	TYPE(.name = "arc", .ops = &arc_ops,
	     .summary = "balances blocks seen once against blocks seen again"),
	TYPE(.name = "s3-fifo", .ops = &s3_fifo_ops,
	     .summary = "a small FIFO queue filters what enters a large one"),
	TYPE(.name = "greedy-dual", .ops = &greedy_dual_ops,
	     .summary = "lru, in which a block lasts longer the more a miss costs"),
	TYPE(.name = "lfu", .ops = &lfu_ops,
	     .summary = "evicts the block with the fewest accesses"),
	TYPE(.name = "lfu-clock", .ops = &lfu_clock_ops,
	     .summary = "lfu in which old accesses fade"),
	TYPE(.name = "lrv", .ops = &lrv_ops,
	     .summary = "evicts by cost times the chance of another access"),
	TYPE(.name = "lnc-r-w3", .ops = &lnc_r_w3_ops,
	     .summary = "evicts by cost times the rate of the last ten accesses"),
	TYPE(.name = "lec", .ops = &lec_ops,
	     .summary = "evicts by cost times accesses, over the time since the last"),
	TYPE(.name = "random", .ops = &random_ops, .summary = "evicts any block, by chance"),
	TYPE(.name = "q-lru", .ops = &q_lru_ops, .summary = "lru that admits one miss in ten"),
	TYPE(.name = "2-lru", .ops = &two_lru_ops,
	     .summary = "lru that admits a block on its second recent access"),
	TYPE(.name = "qi-lru", .ops = &qi_lru_ops,
	     .summary = "lru that favours the requests which the device serves slowest"),
	TYPE(.name = "size", .ops = &size_ops,
	     .summary = "lru that admits a request of 256 KiB or more on its fifth miss"),
	TYPE(.name = "adaptsize", .ops = &adaptsize_ops,
	     .summary = "lru that admits large requests less often, and tunes how much less"),
	TYPE(.name = "glru", .ops = &glru_ops, .by_region = true,
	     .summary = "lru in which a request adds one block to each region it touches"),
	TYPE(.name = "seglru", .ops = &seglru_ops, .by_region = true,
	     .summary = "keeps half the cache for the first blocks of each region"),
	TYPE(.name = "belady", .ops = &belady_ops, .offline = true,
	     .summary = "knows the future, and so has the fewest misses possible"),
	NULL,
};

const struct policy_type *policy_type_find(const char *name)
{
	for (const struct policy_type *const *type = policy_types; *type; type++)
		if (!strcasecmp((*type)->name, name))
			return *type;
	return NULL;
}
