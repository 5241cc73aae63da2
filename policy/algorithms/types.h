/* The algorithms, each defined in the file of its name and listed in types.c. */
#pragma once

#include "policy/policy.h"

extern const struct policy_ops ancr_ops;
extern const struct policy_ops ancr_paper_ops;
extern const struct policy_ops lru_ops;
extern const struct policy_ops slru_ops;
extern const struct policy_ops arc_ops;
extern const struct policy_ops s3_fifo_ops;
extern const struct policy_ops greedy_dual_ops;
extern const struct policy_ops lfu_ops;
extern const struct policy_ops lfu_clock_ops;
extern const struct policy_ops lrv_ops;
extern const struct policy_ops lnc_r_w3_ops;
extern const struct policy_ops lec_ops;
extern const struct policy_ops random_ops;
extern const struct policy_ops q_lru_ops;
extern const struct policy_ops two_lru_ops;
extern const struct policy_ops qi_lru_ops;
extern const struct policy_ops size_ops;
extern const struct policy_ops adaptsize_ops;
extern const struct policy_ops glru_ops;
extern const struct policy_ops seglru_ops;
extern const struct policy_ops belady_ops;
