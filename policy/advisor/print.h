/* Advice for people, from its JSON: what `ancrctl advise` and `ancr-sim advise` have in common. */
#pragma once

#include <jansson.h>
#include <stdio.h>

#include "util/error.h"

/* Tables, if there are enough samples, and then the sentences. */
void advice_print(const json_t *advice, FILE *out);

/* Draw the curves into an SVG file. With too few samples it fails with -ENODATA. */
int advice_plot(const json_t *advice, const char *path, struct error *error);
