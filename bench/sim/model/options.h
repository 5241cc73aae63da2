/* The options of `ancr-sim model`, and the scenario that they describe. */
#pragma once

#include "bench/sim/command.h"
#include "bench/sim/model/model.h"

extern const struct sim_option model_options[];

/* On success every value is within the range in which the models are known to be finite. */
int scenario_parse(const struct sim_args *args, struct scenario *scenario, struct error *error);
