/* The tc filter that runs the backend program on a link's ingress, and its clsact qdisc. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* The id of the program in our filter on the link, or 0. Needs no privileges. */
uint32_t tc_program_id(int ifindex);

/* Replaces the filter's program in one step; fd -1 removes the filter. 0 or a negative errno. */
int tc_set_filter(int ifindex, int fd);
/* 0 or a negative errno. -EEXIST: the link has a qdisc already, which can hold our filter too. */
int tc_set_qdisc(int ifindex, bool present);
