/* Tables for people are printed as each is complete; JSON and the plot come at the end. */
#include "bench/sim/paper/paper.h"

#include <ctype.h>
#include <math.h>
#include <string.h>

#include "policy/policy.h"

#define QUICK_DIVISOR 10

const struct sim_option paper_options[] = {
	{"plot", "FILE.svg", "also draw the figures"},
	{"quick", NULL, "simulate a tenth of the requests, for rougher figures"},
	{"seed", "S", "for the traffic and the policies (default 1)"},
	{"json", NULL, "print JSON instead of tables"},
	{0},
};

int paper_start(struct paper *paper, const struct sim_args *args, const char *title,
		struct error *error)
{
	*paper = (struct paper){
		.seed = POLICY_DEFAULT_SEED,
		.quick = sim_arg(args, "quick"),
		.plot_path = sim_arg(args, "plot"),
	};

	int err = sim_arg_count(args, "seed", 0, UINT64_MAX, &paper->seed, error);

	if (err)
		return err;
	paper->plot = plot_create(title);
	if (sim_arg(args, "json"))
		paper->json = json_array();
	else
		printf("%s\n\n", title);
	return 0;
}

int paper_finish(struct paper *paper, int err, struct error *error)
{
	if (err)
		json_decref(paper->json);
	else if (paper->json)
		err = sim_print_json(paper->json, error);
	else if (!paper->plot_path)
		puts("--plot FILE.svg draws the figures.");

	int plot_err = plot_finish(paper->plot, err ? NULL : paper->plot_path, error);

	return err ?: plot_err;
}

uint64_t paper_requests(const struct paper *paper, uint64_t requests)
{
	return paper->quick ? requests / QUICK_DIVISOR : requests;
}

/* "disk_time (ms)" becomes "DISK TIME (ms)". */
static void add_column(struct table *table, const char *key, bool is_text)
{
	char heading[64];

	snprintf(heading, sizeof(heading), "%s", key);
	for (char *letter = heading; *letter && *letter != ' '; letter++)
		*letter = (char)(*letter == '_' ? ' ' : toupper(*letter));
	if (is_text)
		table_text_column(table, heading);
	else
		table_number_column(table, heading);
}

void paper_table(struct paper *paper, const char *title, const char *const *headings,
		 size_t text_columns)
{
	paper->headings = headings;
	paper->column = 0;
	if (paper->json) {
		paper->rows = json_array();
		json_array_append_new(paper->json,
				      json_pack("{s:s, s:O}", "title", title, "rows", paper->rows));
		return;
	}
	puts(title);
	paper->table = table_create();
	for (size_t i = 0; headings[i]; i++)
		add_column(paper->table, headings[i], i < text_columns);
}

static void add_json_cell(struct paper *paper, json_t *value)
{
	const char *key = paper->headings[paper->column];

	if (!paper->column)
		json_array_append_new(paper->rows, json_object());
	json_object_setn_new(json_array_get(paper->rows, json_array_size(paper->rows) - 1), key,
			     strcspn(key, " "), value);
	if (!paper->headings[++paper->column])
		paper->column = 0;
}

void paper_text(struct paper *paper, const char *text)
{
	if (paper->json)
		add_json_cell(paper, json_string(text));
	else
		table_cell(paper->table, "%s", text);
}

void paper_number(struct paper *paper, int decimals, double value)
{
	if (paper->json)
		add_json_cell(paper, isfinite(value) ? json_real(value) : json_null());
	else if (isfinite(value))
		table_cell(paper->table, "%.*f", decimals, value);
	else
		table_cell(paper->table, "-");
}

void paper_table_end(struct paper *paper, const char *note)
{
	if (paper->json) {
		json_decref(paper->rows);
		return;
	}
	table_finish(paper->table, stdout);
	if (note)
		puts(note);
	putchar('\n');
	fflush(stdout);
}
