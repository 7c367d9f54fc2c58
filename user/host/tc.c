#include "host/tc.h"

#include <bpf/libbpf.h>

/* These identify our filter, to later releases too. */
#define FILTER_PRIORITY 5
#define FILTER_HANDLE 0x5348

static struct bpf_tc_hook ingress_of(int ifindex)
{
	/* libbpf would print the kernel's message even where "no such filter" is expected. */
	libbpf_set_print(NULL);
	return (struct bpf_tc_hook){ .sz = sizeof(struct bpf_tc_hook),
				     .ifindex = ifindex,
				     .attach_point = BPF_TC_INGRESS };
}

uint32_t tc_program_id(int ifindex)
{
	LIBBPF_OPTS(bpf_tc_opts, filter, .handle = FILTER_HANDLE, .priority = FILTER_PRIORITY);
	struct bpf_tc_hook hook = ingress_of(ifindex);

	return bpf_tc_query(&hook, &filter) ? 0 : filter.prog_id;
}

int tc_set_filter(int ifindex, int fd)
{
	LIBBPF_OPTS(bpf_tc_opts, filter, .handle = FILTER_HANDLE, .priority = FILTER_PRIORITY);
	struct bpf_tc_hook hook = ingress_of(ifindex);

	if (fd < 0)
		return bpf_tc_detach(&hook, &filter);
	filter.prog_fd = fd;
	filter.flags = BPF_TC_F_REPLACE;
	return bpf_tc_attach(&hook, &filter);
}

int tc_set_qdisc(int ifindex, bool present)
{
	struct bpf_tc_hook hook = ingress_of(ifindex);

	hook.attach_point |= BPF_TC_EGRESS;
	return present ? bpf_tc_hook_create(&hook) : bpf_tc_hook_destroy(&hook);
}
