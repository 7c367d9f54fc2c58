/* The subcommands of `shunt host`, and what they share. */
#pragma once

#include "cli/options.h"
#include "host/host.h"

int command_host_up(const struct cli *cli, int argc, char **argv);
int command_host_down(const struct cli *cli, int argc, char **argv);
int command_host_check(const struct cli *cli, int argc, char **argv);
int command_host_status(const struct cli *cli, int argc, char **argv);

/* Adds a rule for each VIP in the words. */
int parse_vips(struct words words, struct setup *vips, struct error *err);
/* Prints the warnings that the host has gathered so far, and forgets them. */
void print_host_warnings(struct host *host);
/* host_open(), with its warnings and its error printed. Returns an exit status. */
int open_host(struct host *host, enum host_access access);
/* Prints what host_up() or host_down() returned, and frees `done`. Returns an exit status. */
int report_steps(const struct cli *cli, struct host *host, int result, struct messages *done,
		 const struct error *err);
