/* The second half of `ancr-sim paper glru`. */
#pragma once

#include "bench/sim/paper/paper.h"

/* Add Tables II to VI and Figure 3: the video-on-demand study. */
int glru_video_study(struct paper *paper, struct error *error);
