/* The table compares the policies at each size. The JSON and the chart follow each policy. */
#include "bench/sim/report.h"

#include <inttypes.h>

#include "bench/sim/command.h"
#include "util/plot.h"
#include "util/table.h"
#include "util/units.h"

static const struct trial *trial_at(const struct report *report, size_t policy, size_t size)
{
	return &report->trials[size * report->policy_count + policy];
}

static uint64_t cache_bytes(const struct report *report, const struct trial *trial)
{
	return (uint64_t)trial->capacity_blocks * report->setup->block_bytes;
}

static double container_cost(const struct report *report, const struct trial *trial,
			     size_t container)
{
	return (double)trial->containers[container].misses * replay_cost(report->setup, container);
}

static void add_row(struct table *table, const struct report *report, const struct trial *trial,
		    const char *container, struct replay_count count, double cost)
{
	table_cell(table, "%s", trial->type->name);
	table_cell(table, "%" PRIu32, trial->capacity_blocks);
	table_cell(table, "%s", format_size(cache_bytes(report, trial)).text);
	if (report->by_container)
		table_cell(table, "%s", container);
	table_cell(table, "%" PRIu64, count.accesses);
	table_cell(table, "%" PRIu64, count.misses);
	table_cell(table, "%.4f", replay_miss_ratio(count));
	table_cell(table, cost < 1000 ? "%.4g" : "%.0f", cost);
	if (report->setup->disk_count) {
		table_cell(table, "%" PRIu64, count.device_reads);
		table_cell(table, "%.3f s", count.wait_ns / NS_PER_S);
	}
	if (report->setup->tier_blocks) {
		table_cell(table, "%" PRIu64, count.tier_hits);
		table_cell(table, "%s", format_size(count.tier_written_bytes).text);
	}
}

static void add_object_cells(struct table *table, const struct trial *trial, bool is_total)
{
	if (trial->objects.accesses && is_total) {
		table_cell(table, "%.4f", replay_miss_ratio(trial->objects));
		table_cell(table, "%.1f s", trial->disk_s);
	} else if (trial->objects.accesses) {
		table_cell(table, "%s", "");
		table_cell(table, "%s", "");
	}
}

static void add_container_rows(struct table *table, const struct report *report,
			       const struct trial *trial)
{
	for (size_t container = 0; container < TRACE_MAX_CONTAINERS; container++) {
		char name[16];

		if (!trial->containers[container].accesses)
			continue;
		snprintf(name, sizeof(name), "%zu", container);
		add_row(table, report, trial, name, trial->containers[container],
			container_cost(report, trial, container));
		add_object_cells(table, trial, false);
	}
}

void report_print_table(const struct report *report)
{
	struct table *table = table_create();

	table_text_column(table, "POLICY");
	table_number_column(table, "BLOCKS");
	table_number_column(table, "CACHE");
	if (report->by_container)
		table_number_column(table, "CONTAINER");
	table_number_column(table, "ACCESSES");
	table_number_column(table, "MISSES");
	table_number_column(table, "MISS RATIO");
	table_number_column(table, report->setup->costs_are_times ? "MISS COST (us)" : "MISS COST");
	if (report->setup->disk_count) {
		table_number_column(table, "DEVICE READS");
		table_number_column(table, "WAITING");
	}
	if (report->setup->tier_blocks) {
		table_number_column(table, "TIER HITS");
		table_number_column(table, "TIER WRITES");
	}
	if (report->trials->objects.accesses) {
		table_number_column(table, "OBJECT MISS RATIO");
		table_number_column(table, "DISK TIME");
	}
	for (size_t i = 0; i < report->policy_count * report->size_count; i++) {
		const struct trial *trial = &report->trials[i];

		add_row(table, report, trial, "all", trial->total, trial->miss_cost);
		add_object_cells(table, trial, true);
		if (report->by_container)
			add_container_rows(table, report, trial);
	}
	table_finish(table, stdout);
}

/* These take over their arguments, and return NULL if any is NULL or memory is short. */
static json_t *append(json_t *array, json_t *item)
{
	if (!json_array_append_new(array, item))
		return array;
	json_decref(array);
	return NULL;
}

static json_t *merge(json_t *object, json_t *more)
{
	if (!json_object_update_new(object, more))
		return object;
	json_decref(object);
	return NULL;
}

static json_t *count_json(const struct report *report, struct replay_count count, double cost)
{
	json_t *row = json_pack("{sI sI sf sf}", "accesses", (json_int_t)count.accesses, "misses",
				(json_int_t)count.misses, "miss_ratio", replay_miss_ratio(count),
				"miss_cost", cost);

	if (report->setup->tier_blocks)
		row = merge(row,
			    json_pack("{sI sI}", "tier_hits", (json_int_t)count.tier_hits,
				      "tier_written_bytes", (json_int_t)count.tier_written_bytes));
	if (!report->setup->disk_count)
		return row;
	return merge(row, json_pack("{sI sf}", "device_reads", (json_int_t)count.device_reads,
				    "wait_ms", count.wait_ns / NS_PER_MS));
}

static json_t *containers_json(const struct report *report, const struct trial *trial)
{
	json_t *rows = json_array();

	for (size_t container = 0; container < TRACE_MAX_CONTAINERS; container++)
		if (trial->containers[container].accesses)
			rows = append(rows,
				      merge(json_pack("{si}", "container", (int)container),
					    count_json(report, trial->containers[container],
						       container_cost(report, trial, container))));
	return json_pack("{so}", "containers", rows);
}

static json_t *trial_json(const struct report *report, const struct trial *trial)
{
	json_t *row = json_pack("{ss sI}", "policy", trial->type->name, "blocks",
				(json_int_t)trial->capacity_blocks);

	row = merge(row, count_json(report, trial->total, trial->miss_cost));
	if (trial->objects.accesses)
		row = merge(row,
			    json_pack("{sI sf sf}", "requests", (json_int_t)trial->objects.accesses,
				      "object_miss_ratio", replay_miss_ratio(trial->objects),
				      "disk_time_s", trial->disk_s));
	return report->by_container ? merge(row, containers_json(report, trial)) : row;
}

int report_print_json(const struct report *report, struct error *error)
{
	json_t *rows = json_array();

	for (size_t policy = 0; policy < report->policy_count; policy++)
		for (size_t size = 0; size < report->size_count; size++)
			rows = append(rows, trial_json(report, trial_at(report, policy, size)));
	return sim_print_json(rows, error);
}

static double miss_ratio(const struct trial *trial)
{
	return replay_miss_ratio(trial->total);
}

/* Not the total, since a workload runs longer for a larger cache. */
static double cost_per_access(const struct trial *trial)
{
	return trial->miss_cost / (double)trial->total.accesses;
}

static double wait_per_access(const struct trial *trial)
{
	return trial->total.wait_ns / NS_PER_MS / (double)trial->total.accesses;
}

static void draw_panel(struct plot *plot, const struct report *report, const char *title,
		       const char *y_label, double (*measure)(const struct trial *trial))
{
	plot_panel(plot, title, "cache size", PLOT_LOG_BYTES, y_label, PLOT_LINEAR);
	for (size_t policy = 0; policy < report->policy_count; policy++) {
		plot_series(plot, trial_at(report, policy, 0)->type->name, PLOT_LINE_POINTS);
		for (size_t size = 0; size < report->size_count; size++) {
			const struct trial *trial = trial_at(report, policy, size);

			plot_point(plot, (double)cache_bytes(report, trial), measure(trial));
		}
	}
}

int report_plot(const struct report *report, const char *path, struct error *error)
{
	struct plot *plot = plot_create(report->title);

	draw_panel(plot, report, "Miss ratio", "misses per access", miss_ratio);
	if (report->setup->disk_count)
		draw_panel(plot, report, "Waiting", "ms per access", wait_per_access);
	else
		draw_panel(plot, report, "Miss cost",
			   report->setup->costs_are_times ? "us per access" : "cost per access",
			   cost_per_access);
	return plot_finish(plot, path, error);
}
