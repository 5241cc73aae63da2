/* `ancrctl advise`: the server works the advice out, and policy/advisor/print.c lays it out. */
#include "daemon/ancrctl/commands.h"
#include "policy/advisor/print.h"
#include "util/plot.h"

static int run_advise(struct cli *cli, struct error *error)
{
	const char *plot_path = cli_option(cli, "plot");
	json_t *advice;
	int err = plot_path ? plot_check_path(plot_path, error) : 0;

	if (!err)
		err = client_call(&cli->client, "advise", json_object(), &advice, error);
	if (err)
		return err;
	if (cli->json)
		cli_print_json(advice);
	else
		advice_print(advice, stdout);
	if (plot_path)
		err = advice_plot(advice, plot_path, error);
	json_decref(advice);
	return err;
}

const struct cli_command advise_command = {
	.name = "advise",
	.usage = "[--plot FILE.svg]",
	.summary = "Predict what other cache sizes, modes and placements would give",
	.details =
		"From a sample of the recent requests: the miss ratio and the mean wait of reads\n"
		"and writes at 1/4 to 4 times the cache, the same under LRU, and the modes and\n"
		"moves that gain most.",
	.examples = "  ancrctl advise\n"
		    "  ancrctl advise --plot sizes.svg\n",
	.options =
		(const struct cli_option[]){
			{"plot", "FILE.svg", "also draw both against the size of the cache", 0},
			{0},
		},
	.run = run_advise,
};
