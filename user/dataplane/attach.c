#include "dataplane/attach.h"

#include <bpf/libbpf.h>
#include <errno.h>
#include <linux/if_link.h>
#include <stdio.h>
#include <string.h>
#include <sys/un.h>
#include <unistd.h>

#include "dataplane/internal.h"
#include "util/log.h"

struct attachment attachment_of(int ifindex)
{
	LIBBPF_OPTS(bpf_xdp_query_opts, query);

	if (!ifindex || bpf_xdp_query(ifindex, 0, &query))
		return (struct attachment){};
	if (query.skb_prog_id)
		return (struct attachment){ query.skb_prog_id, true };
	return (struct attachment){ query.drv_prog_id ? query.drv_prog_id : query.hw_prog_id,
				    false };
}

/*
 * The claim is an abstract socket: like an ifindex it belongs to a network namespace, and it ends
 * with its process. Any user can make one, so only a privileged holder counts.
 */
int attach_claim(int ifindex, const char *name, struct error *err)
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	socklen_t size = offsetof(struct sockaddr_un, sun_path) + 1 +
			 snprintf(address.sun_path + 1, sizeof(address.sun_path) - 1,
				  "shunt/interface/%d", ifindex);
	int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
	struct ucred holder = {};
	socklen_t holder_size = sizeof(holder);

	if (fd < 0)
		return failf(err, "cannot claim %s: %s", name, strerror(errno));
	if (!bind(fd, (struct sockaddr *)&address, size)) {
		listen(fd, SOMAXCONN);
		return fd;
	}
	if (!connect(fd, (struct sockaddr *)&address, size))
		getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &holder, &holder_size);
	else if (errno != EAGAIN)
		return fd;
	if (holder.uid && holder.uid != geteuid())
		return fd;
	close(fd);
	return failf(
		err,
		"another shuntd (pid %d) already manages %s; stop it first, or use `shunt` to change it",
		holder.pid, name);
}

static int open_replaceable(uint32_t id, const char *name, struct program *program,
			    struct error *err)
{
	if (program_open(id, program, err))
		return -1;
	if (program->kind == PROGRAM_SHUNT)
		return 0;
	program_close(program);
	if (program->kind == PROGRAM_OTHER_LAYOUT)
		return failf(
			err,
			"%s runs a Shunt program with map layout %u, and this shuntd knows layout %u; that program keeps forwarding. Run a shuntd that knows its layout, or take it off: ip link set dev %s xdp off",
			name, program->layout_version, LAYOUT_VERSION, name);
	return failf(
		err,
		"another XDP program ('%.16s', id %u) is already attached to %s; if it may go, take it off: ip link set dev %s xdp off",
		program->name, id, name, name);
}

int attach_check(int ifindex, const char *name, struct error *err)
{
	uint32_t id = attachment_of(ifindex).program_id;
	struct program program = {};
	int result = id ? open_replaceable(id, name, &program, err) : 0;

	program_close(&program);
	return result;
}

/* Drivers word their refusals freely, so this goes by the words that they have in common. */
static struct error refusal(const char *name, int code)
{
	const char *said = libbpf_log();
	struct error cure = {}, text;

	if (code == EPERM)
		failf(&cure, "; run shuntd as root, or with CAP_NET_ADMIN");
	else if (strcasestr(said, "mtu") || code == ERANGE)
		failf(&cure, "; lower the MTU (a veth's peer's too): ip link set dev %s mtu 1500",
		      name);
	else if (strcasestr(said, "lro") || strcasestr(said, "gro"))
		failf(&cure, "; switch receive offloads off: ethtool -K %s lro off rx-gro-hw off",
		      name);
	else if (strcasestr(said, "queue") || strcasestr(said, "ring") || code == ENOSPC)
		failf(&cure,
		      "; XDP needs queues of its own (on a veth, as many receive queues as its peer has send queues): see ethtool -l %s, and set them with ethtool -L",
		      name);
	else if (strcasestr(said, "upper") || code == EEXIST)
		failf(&cure, "; name either a bond or its members in `interfaces`, not both");
	else if (code == EINVAL)
		failf(&cure,
		      "; the usual causes are too large an MTU, LRO, and too many queues: see dmesg");
	failf(&text, "%s%s%s%s", strerror(code), *said ? ". " : "", said, cure.text);
	return text;
}

/* With `old`, the kernel makes the change only if that program is still the one attached. */
static int set_program(int ifindex, int fd, bool generic, int old)
{
	LIBBPF_OPTS(bpf_xdp_attach_opts, options, .old_prog_fd = old);

	libbpf_log_reset();
	return -bpf_xdp_attach(ifindex, fd,
			       (generic ? XDP_FLAGS_SKB_MODE : XDP_FLAGS_DRV_MODE) |
				       (old ? XDP_FLAGS_REPLACE : XDP_FLAGS_UPDATE_IF_NOEXIST),
			       &options);
}

static int replace(const struct dataplane *dataplane, int ifindex, const char *name,
		   struct attachment old, struct error *err)
{
	struct program program;

	if (open_replaceable(old.program_id, name, &program, err))
		return -1;

	int code = set_program(ifindex, dataplane->program, old.generic, program.fd);

	program_close(&program);
	if (code)
		return failf(err, "cannot replace the program on %s, which keeps forwarding: %s",
			     name, refusal(name, code).text);
	log_info("%s: replaced program %u with %u", name, old.program_id, dataplane->program_id);
	return 0;
}

int attach(const struct dataplane *dataplane, int ifindex, const char *name, struct error *err)
{
	struct attachment old = attachment_of(ifindex);

	if (old.program_id == dataplane->program_id)
		return 0;
	if (old.program_id)
		return replace(dataplane, ifindex, name, old, err);

	int code = set_program(ifindex, dataplane->program, false, 0);
	struct error why = refusal(name, code);

	if (!code) {
		log_info("%s: attached program %u in native mode", name, dataplane->program_id);
		return 0;
	}
	if (set_program(ifindex, dataplane->program, true, 0))
		return failf(err, "cannot attach to %s: %s", name, why.text);
	log_warning(
		"%s: attached in generic mode, which is much slower. Native mode was refused: %s",
		name, why.text);
	return 0;
}

int detach(const struct dataplane *dataplane, int ifindex, const char *name, struct error *err)
{
	struct attachment old = attachment_of(ifindex);

	if (old.program_id != dataplane->program_id)
		return 0;

	int code = set_program(ifindex, -1, old.generic, dataplane->program);

	if (code)
		return failf(err, "cannot detach from %s: %s", name, refusal(name, code).text);
	log_info("%s: detached", name);
	return 0;
}
