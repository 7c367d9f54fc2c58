#pragma once

#include "cli/cli.h"

int hash_table(const struct cli *cli, int argc, char **argv);
int hash_lookup(const struct cli *cli, int argc, char **argv);
int hash_keyslot(const struct cli *cli, int argc, char **argv);
int hash_plan(const struct cli *cli, int argc, char **argv);
int hash_compare(const struct cli *cli, int argc, char **argv);
