/*
 * The gLRU paper's video-on-demand system (section VI-A). Cached chunks play at once; the others
 * come one by one from a server with a first-in, first-out queue.
 */
#pragma once

#include "util/base.h"

enum video_measure {
	VIDEO_CACHED_SHARE,  /* p_c: of the chunks. The only one that is better when higher. */
	VIDEO_MISSED_SHARE,  /* p_m: of the requests, those that find no chunk. */
	VIDEO_DOWNLOAD_S,    /* T_w */
	VIDEO_STALL_S,	     /* T_d */
	VIDEO_STALLED_SHARE, /* p_d */
	VIDEO_MEASURES,
};

/* How the lengths of the videos go with their popularity. */
enum video_order {
	VIDEO_UNRELATED,
	VIDEO_LONGEST_FIRST,
	VIDEO_SHORTEST_FIRST,
};

/*
 * Table I has 384 trials. The cache behaves alike in the 24 that differ only in start-up delay,
 * load and server speed, so one run yields all of those.
 */
#define VIDEO_RUNS 16
#define VIDEO_TRIALS_PER_RUN 24
#define VIDEO_TRIALS (VIDEO_RUNS * VIDEO_TRIALS_PER_RUN)

struct video_trial {
	double measures[VIDEO_MEASURES];
};

struct video_setup {
	const char *policy; /* One of the object cache's. */
	enum video_order order;
	uint64_t seed; /* One seed gives every policy the same videos, requests and arrivals. */
	uint64_t warmup_requests, requests;
};

/* Fill in the trials of one run. Returns 0 or -ENOMEM. */
int video_run(const struct video_setup *setup, unsigned run,
	      struct video_trial trials[VIDEO_TRIALS_PER_RUN]);
