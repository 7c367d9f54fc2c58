/* What every command shares. */
#pragma once

#include <stdbool.h>

#define DEFAULT_SOCKET "/run/shunt/shunt.sock"

enum {
	EXIT_DONE = 0,
	EXIT_REFUSED = 1,
	EXIT_USAGE = 2
};

struct cli {
	const char *socket;
	bool json;
};

/* argv[0] is the command's name. --socket and --json are already taken out, wherever they were. */
int command_apply(const struct cli *cli, int argc, char **argv);
int command_backend(const struct cli *cli, int argc, char **argv);
int command_check(const struct cli *cli, int argc, char **argv);
int command_config(const struct cli *cli, int argc, char **argv);
int command_detach(const struct cli *cli, int argc, char **argv);
int command_doctor(const struct cli *cli, int argc, char **argv);
int command_handover(const struct cli *cli, int argc, char **argv);
int command_hash(const struct cli *cli, int argc, char **argv);
int command_host(const struct cli *cli, int argc, char **argv);
int command_node(const struct cli *cli, int argc, char **argv);
int command_service(const struct cli *cli, int argc, char **argv);
int command_stage(const struct cli *cli, int argc, char **argv);
int command_status(const struct cli *cli, int argc, char **argv);
int command_table(const struct cli *cli, int argc, char **argv);
int command_top(const struct cli *cli, int argc, char **argv);
int command_trace(const struct cli *cli, int argc, char **argv);
int command_which(const struct cli *cli, int argc, char **argv);

/* The running config, or the staged one. */
int show_config(const struct cli *cli, bool staged);
