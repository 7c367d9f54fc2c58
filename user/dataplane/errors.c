/* Turns what the kernel and libbpf say into messages. */
#include <bpf/libbpf.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "dataplane/internal.h"

static char last_message[512];

static int collect(enum libbpf_print_level level, const char *format, va_list args)
{
	static const char verifier_end[] = "\nprocessed ", prefix[] = "libbpf: ";
	char *text;

	if (level != LIBBPF_WARN || last_message[0] || vasprintf(&text, format, args) < 0)
		return 0;

	char *start = text, *end = strstr(text, verifier_end);

	/* The verifier's reason is the line before its statistics. */
	if (end) {
		*end = '\0';
		start = strrchr(text, '\n') ? strrchr(text, '\n') + 1 : text;
	} else if (!strncmp(text, prefix, strlen(prefix))) {
		start += strlen(prefix);
	}
	if (!strstr(start, "BPF program load failed"))
		snprintf(last_message, sizeof(last_message), "%.*s", (int)strcspn(start, "\n"),
			 start);
	free(text);
	return 0;
}

void libbpf_log_reset(void)
{
	last_message[0] = '\0';
	libbpf_set_print(collect);
}

const char *libbpf_log(void)
{
	return last_message;
}

int fail_bpf(struct error *err, const char *doing, int code)
{
	const char *cure = "";

	if (code == EPERM)
		cure = "; shuntd lacks privileges: run it as root, or with CAP_BPF, CAP_NET_ADMIN, CAP_PERFMON and CAP_SYS_ADMIN";
	else if (code == ENOMEM)
		cure = "; free some memory, or lower table-size or flow-capacity";
	else if (code == EMFILE)
		cure = "; raise the limit on open files to more than the number of services";
	return failf(err, "cannot %s: %s%s", doing, strerror(code), cure);
}
