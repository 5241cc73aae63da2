/* The commands for the kernel's device. Their work is done here in ancrctl, not by the server. */
#include "daemon/ancrctl/attach/attach.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "daemon/ancrctl/attach/netlink.h"
#include "daemon/ancrctl/attach/symlink.h"
#include "daemon/ancrctl/attach/sysfs.h"
#include "daemon/ancrctl/commands.h"
#include "util/json.h"
#include "util/log.h"
#include "util/units.h"

#define MAX_DEVICE_INDEX 32767
#define MAX_TIMEOUT_NS (NS_PER_S * 24 * 3600)

static int parse_device(const char *text, struct attach_options *options, struct error *error)
{
	size_t prefix = strlen("/dev/nbd");
	uint64_t index;

	if (!text)
		return 0;
	if (strncmp(text, "/dev/nbd", prefix) != 0 ||
	    parse_count(text + prefix, 0, MAX_DEVICE_INDEX, &index, error))
		return error_set(error, -EINVAL, "\"%s\" is not a device such as /dev/nbd0", text);
	options->index = (int)index;
	return 0;
}

static int parse_connections(const char *text, struct attach_options *options, struct error *error)
{
	uint64_t count = options->connections;
	int err = text ? parse_count(text, 1, KERNEL_MAX_CONNECTIONS, &count, error) : 0;

	if (err)
		error_prefix(error, "--connections");
	options->connections = (unsigned)count;
	return err;
}

static int parse_sector_size(const char *text, struct attach_options *options, struct error *error)
{
	uint64_t bytes;

	if (!text)
		return 0;
	if (parse_size(text, &bytes, error) || bytes < 512 || bytes > 4096 || (bytes & (bytes - 1)))
		return error_set(error, -EINVAL,
				 "--sector-size: \"%s\" is not 512, 1024, 2048 or 4096", text);
	options->sector_bytes = (uint32_t)bytes;
	return 0;
}

static int parse_timeout(const struct cli *cli, const char *name, uint64_t *ns, struct error *error)
{
	int err = cli_option_duration(cli, name, ns, error);

	if (!err && (*ns < NS_PER_S || *ns > MAX_TIMEOUT_NS))
		return error_set(error, -EINVAL, "--%s: \"%s\" is not from 1s to 24h", name,
				 cli_option(cli, name));
	return err;
}

static int parse_options(const struct cli *cli, struct attach_options *options, struct error *error)
{
	bool wrong = parse_device(cli->operands[1], options, error) ||
		     parse_connections(cli_option(cli, "connections"), options, error) ||
		     parse_sector_size(cli_option(cli, "sector-size"), options, error) ||
		     parse_timeout(cli, "timeout", &options->timeout_ns, error) ||
		     parse_timeout(cli, "reconnect-timeout", &options->reconnect_timeout_ns, error);

	return wrong ? -EINVAL : 0;
}

static struct link_target target_of(const struct cli *cli)
{
	return (struct link_target){cli->client.path, cli->operands[0]};
}

/* Takes over `details`. */
static void print_json(const struct cli *cli, int index, json_t *details)
{
	details = json_with(details, "name", json_text(cli->operands[0]));
	details = json_with(details, "device", json_sprintf("/dev/nbd%d", index));
	cli_print_json(details);
	json_decref(details);
}

static int run_attach(struct cli *cli, struct error *error)
{
	struct link_target target = target_of(cli);
	struct attachment made;
	struct attach_options options = {
		.index = KERNEL_ANY_DEVICE,
		.connections = 4,
		.sector_bytes = 512,
		.timeout_ns = 30 * NS_PER_S,
		.reconnect_timeout_ns = 300 * NS_PER_S,
	};
	int err = parse_options(cli, &options, error);

	/* A server that is absent or stuck gets the same message as from any other command. */
	if (!err)
		err = client_greet(&cli->client, error);
	if (!err)
		err = attach(&target, &options, &made, error);
	if (err)
		return err;

	if (made.size_bytes % options.sector_bytes)
		log_warning("the device leaves out the last %u bytes, which are less than a sector",
			    (unsigned)(made.size_bytes % options.sector_bytes));
	if (!made.linked)
		log_warning("%s; use /dev/nbd%d instead", error->message, made.index);
	if (getpid() == 1)
		log_warning("the keeper ends with this PID namespace, so the device will not "
			    "reconnect or grow; attach from a namespace that lasts");

	struct symlink_path link = symlink_path(target.container);

	if (cli->json)
		print_json(cli, made.index,
			   json_pack("{si so}", "keeper_pid", made.keeper, "link",
				     json_text(made.linked ? link.text : NULL)));
	else
		printf("/dev/nbd%d\n", made.index);
	return 0;
}

static int run_detach(struct cli *cli, struct error *error)
{
	struct link_target target = target_of(cli);
	int index;
	int err = detach(&target, cli_option(cli, "force"), &index, error);

	if (!err && cli->json)
		print_json(cli, index, json_object());
	else if (!err)
		cli_print_line("detached \"%s\" from /dev/nbd%d", target.container, index);
	return err;
}

int attached_device_await_resize(struct cli *cli, struct error *error)
{
	int index = sysfs_find(sysfs_tag(cli->client.path, cli->operands[0]).text);
	json_t *stats = NULL;
	int err;

	if (index < 0)
		return 0;
	err = client_call(&cli->client, "stats", json_pack("{ss}", "name", cli->operands[0]),
			  &stats, error);
	if (!err) {
		json_t *container = json_array_get(json_object_get(stats, "containers"), 0);

		err = attach_await_size(index, integer_at(container, "size_bytes"), error);
	}
	json_decref(stats);
	return err;
}

const struct cli_command attach_command = {
	.name = "attach",
	.usage = "NAME [/dev/nbdN] [OPTIONS]",
	.summary = "Make a container a kernel block device, and print its path",
	.details =
		"The device is also /dev/ancr/NAME. This needs root and the nbd module. A keeper "
		"process stays behind. It carries the device across a clean restart of the server "
		"and passes on a resize. After a crash it makes the device fail, rather than "
		"resume without its unflushed writes.",
	.examples = "  ancrctl attach db\n"
		    "  ancrctl attach db && mount /dev/ancr/db /srv/db\n"
		    "  ancrctl attach db /dev/nbd3 --connections 8 --sector-size 4096\n",
	.least_operands = 1,
	.most_operands = 2,
	.options =
		(const struct cli_option[]){
			{"connections", "N", "sockets to the server, 1 to 16 (default 4)", 0},
			{"timeout", "TIME", "send an unanswered request again (default 30s)", 0},
			{"reconnect-timeout", "TIME", "wait for a stopped server (default 5min)",
			 0},
			{"sector-size", "SIZE", "512, 1024, 2048 or 4096 (default 512)", 0},
			{0},
		},
	.run = run_attach,
};

const struct cli_command detach_command = {
	.name = "detach",
	.usage = "NAME [--force]",
	.summary = "Flush and remove a container's kernel device",
	.details = "This works without a server too.",
	.examples = "  ancrctl detach db\n",
	.least_operands = 1,
	.most_operands = 1,
	.options =
		(const struct cli_option[]){
			{"force", NULL, "even if it is mounted, and without a flush", 0},
			{0},
		},
	.run = run_detach,
};
