/* What the subcommands of `shunt host` share. */
#pragma once

#include "cli/host/program.h"
#include "cli/host/record.h"
#include "cli/options.h"

struct host {
	struct machine machine;
	struct record record;
};

/* To change the host, it checks the privileges and takes the lock first. Starts as { 0 }. */
int host_open(struct host *host, bool to_change, struct error *err);
void host_close(struct host *host);

/* Adds a rule for each VIP in the words. */
int parse_vips(struct words words, struct setup *vips, struct error *err);

int host_up(const struct cli *cli, int argc, char **argv);
int host_down(const struct cli *cli, int argc, char **argv);
int host_check(const struct cli *cli, int argc, char **argv);
int host_status(const struct cli *cli, int argc, char **argv);
