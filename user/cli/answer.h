/* Requests whose answer is the command's whole output. Each returns the exit status. */
#pragma once

#include "cli/api.h"

/* Prints the answer as JSON if the user asked for that, or else through `print`. */
int print_answer(const struct cli *cli, struct request *request, void (*print)(json_t *answer));
/* Copies the answer to stdout as it is. */
int copy_answer(const struct cli *cli, struct request *request);

/* For print_answer(): what a change did, or with --dry-run would do. */
void print_change(json_t *answer);
void print_planned_change(json_t *answer);
