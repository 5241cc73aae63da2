/* What the experiments of a paper share: their options, and their output as tables, JSON and SVG.
 */
#pragma once

#include "bench/sim/command.h"
#include "util/plot.h"
#include "util/table.h"

extern const struct sim_option paper_options[];

struct paper {
	uint64_t seed;
	bool quick;
	struct plot *plot;

	const char *plot_path;
	json_t *json; /* NULL: print for people. */
	struct table *table;
	const char *const *headings; /* Of the open table. */
	size_t column;
	json_t *rows;
};

/* Returns 0 or a negative errno. After a success call paper_finish(). */
int paper_start(struct paper *paper, const struct sim_args *args, const char *title,
		struct error *error);

/* Write what is still due, unless `err` says that the experiments failed. Returns the result. */
int paper_finish(struct paper *paper, int err, struct error *error);

/* How many requests to simulate, where a full run has this many. */
uint64_t paper_requests(const struct paper *paper, uint64_t requests);

/*
 * Open a table. Its headings end in NULL, outlive it, and are the keys of its rows in JSON. One
 * may go on after a blank with a unit, which only people see. The first `text_columns` are aligned
 * to the left. The cells follow, row by row.
 */
void paper_table(struct paper *paper, const char *title, const char *const *headings,
		 size_t text_columns);
void paper_text(struct paper *paper, const char *text);
void paper_number(struct paper *paper, int decimals, double value); /* NAN: there is none. */

/* Close the table. The note, unless it is NULL, is printed below it. */
void paper_table_end(struct paper *paper, const char *note);
