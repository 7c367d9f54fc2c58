#include "cli/commands/host/commands.h"

int command_host_down(const struct cli *cli, int argc, char **argv)
{
	const struct usage usage = {
		"shunt host down",
		"[VIP...]",
		0,
		ANY_NUMBER,
		.about =
			"Undoes `shunt host up` for these VIPs, or for all. Settings that no VIP needs\n"
			"any more go back to what they were.",
	};
	struct setup vips = { 0 };
	struct host host = { 0 };
	struct messages done = { 0 };
	struct error err;
	int result = parse_vips(parse_arguments(&usage, argc, argv), &vips, &err);
	int status =
		result ? usage_error(usage.path, "%s", err.text) : open_host(&host, HOST_WRITE);

	if (status == EXIT_DONE) {
		result = host_down(&host, &vips, &done, &err);
		status = report_steps(cli, &host, result, &done, &err);
	}
	host_close(&host);
	setup_free(&vips);
	return status;
}
