/* shuntd: runs in the foreground, and leaves the kernel forwarding when it ends. */
#include <getopt.h>
#include <malloc.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/un.h>
#include <unistd.h>

#include "api/http.h"
#include "api/samples.h"
#include "daemon/api.h"
#include "daemon/probe_route.h"
#include "daemon/reconciler.h"
#include "daemon/reports.h"
#include "daemon/service.h"
#include "daemon/startup.h"
#include "daemon/trace.h"
#include "daemon/upkeep.h"
#include "util/log.h"
#include "util/must.h"

static const char usage[] =
	"usage: shuntd [--config FILE] [--socket PATH] [--state-dir DIR]\n"
	"\n"
	"The Shunt load balancer's daemon. SIGHUP applies the config file again.\n"
	"\n"
	"  --config FILE    default /etc/shunt/shunt.yaml\n"
	"  --socket PATH    default /run/shunt/shunt.sock\n"
	"  --state-dir DIR  default /var/lib/shunt\n"
	"  --version\n";

struct process {
	struct daemon daemon;
	const char *socket_path;
	struct http_server *api;
	int status;
};

/* The protocol of sd_notify(3), which is one datagram. */
static void notify(const char *message)
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	const char *path = getenv("NOTIFY_SOCKET");
	size_t length = path ? strlen(path) : 0;

	if (!length || length > sizeof(address.sun_path))
		return;
	memcpy(address.sun_path, path, length);
	if (path[0] == '@')
		address.sun_path[0] = '\0';

	int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);

	sendto(fd, message, strlen(message), 0, (struct sockaddr *)&address,
	       offsetof(struct sockaddr_un, sun_path) + length);
	close(fd);
}

static void on_started(void *context, enum outcome outcome, json_t *result, const char *error)
{
	struct process *process = context;

	json_decref(result);
	if (outcome != OUTCOME_DONE) {
		log_error("%s", error);
		event_base_loopbreak(process->daemon.base);
		return;
	}
	process->status = EXIT_SUCCESS;
	http_start(process->api, api_handle, &process->daemon);
	log_info("shuntd %s is ready on %s", SHUNT_VERSION, process->socket_path);
	notify("READY=1");
}

static void on_reloaded(void *context, enum outcome outcome, json_t *result, const char *error)
{
	const struct daemon *daemon = context;
	size_t changes = json_array_size(json_object_get(result, "changes"));

	if (outcome == OUTCOME_DONE)
		log_info("reloaded %s: %zu change%s", daemon->config_path, changes,
			 plural(changes));
	else
		log_error("reload refused, and nothing changed: %s", error);
	json_decref(result);
	notify("READY=1");
}

static void on_signal(evutil_socket_t number, short events, void *context)
{
	struct daemon *daemon = context;
	struct error err;

	(void)events;
	if (number != SIGHUP) {
		log_info("stopping; the kernel goes on forwarding");
		notify("STOPPING=1");
		event_base_loopbreak(daemon->base);
		return;
	}

	struct change *change = change_new(CHANGE_APPLY, on_reloaded, daemon);

	notify("RELOADING=1");
	if (!startup_read_file(daemon, change, &err)) {
		reconciler_submit(daemon, change);
		return;
	}
	on_reloaded(daemon, OUTCOME_BAD, NULL, err.text);
	change_free(change);
}

static int start(struct process *process, struct error *err)
{
	struct daemon *daemon = &process->daemon;
	struct health_hooks hooks = { reconciler_poke, probe_route_forward, daemon };
	struct change *change = change_new(CHANGE_START, on_started, process);

	TAILQ_INIT(&daemon->services);
	ids_init(&daemon->service_ids, MAX_SERVICE_IDS);
	ids_init(&daemon->backend_ids, BACKEND_IDS);
	reconciler_open(daemon);
	upkeep_open(daemon);
	reports_open(daemon);
	daemon->health = health_open(daemon->base, &hooks);
	process->api = http_listen_unix(daemon->base, process->socket_path, err);
	if (process->api)
		daemon->net = net_open(daemon->base, reconciler_poke, daemon, err);
	if (!daemon->net || startup(daemon, change, err)) {
		change_free(change);
		return -1;
	}
	reconciler_submit(daemon, change);
	return 0;
}

static void stop(struct process *process)
{
	struct daemon *daemon = &process->daemon;

	trace_stop(daemon);
	sample_streams_close(daemon->sample_streams);
	reconciler_close(daemon);
	upkeep_close(daemon);
	/* Once more round the loop, to send the answers to the last changes. */
	event_base_loop(daemon->base, EVLOOP_NONBLOCK);
	reports_close(daemon);
	if (process->api)
		http_close(process->api);
	if (daemon->metrics)
		http_close(daemon->metrics);
	services_abandon(daemon);
	health_close(daemon->health);
	if (daemon->net)
		net_close(daemon->net);
	flows_close(&daemon->flows);
	free(daemon->counters);
	dataplane_close(daemon->dataplane);
	state_release(&daemon->state, &(struct state){});
	ids_clear(&daemon->service_ids);
	ids_clear(&daemon->backend_ids);
}

static void parse_arguments(int argc, char **argv, struct process *process)
{
	static const struct option options[] = {
		{ "config", required_argument, NULL, 'c' },
		{ "socket", required_argument, NULL, 's' },
		{ "state-dir", required_argument, NULL, 'd' },
		{ "help", no_argument, NULL, 'h' },
		{ "version", no_argument, NULL, 'V' },
		{},
	};
	int option;

	while ((option = getopt_long(argc, argv, "h", options, NULL)) != -1) {
		if (option == 'c')
			process->daemon.config_path = optarg;
		else if (option == 's')
			process->socket_path = optarg;
		else if (option == 'd')
			process->daemon.state_directory = optarg;
		else if (option == 'h' || option == 'V')
			exit(fputs(option == 'h' ? usage : "shuntd " SHUNT_VERSION "\n", stdout) <
			     0);
		else
			break;
	}
	if (option != -1 || optind < argc) {
		fputs(usage, stderr);
		exit(2);
	}
}

int main(int argc, char **argv)
{
	static const int signals[] = { SIGHUP, SIGINT, SIGTERM };
	static struct process process = {
		.daemon = { .config_path = "/etc/shunt/shunt.yaml",
			    .state_directory = "/var/lib/shunt" },
		.socket_path = "/run/shunt/shunt.sock",
		.status = EXIT_FAILURE,
	};
	struct event *handlers[ARRAY_SIZE(signals)];
	struct error err;

#ifdef __GLIBC__
	/* Threads allocate little, and malloc_trim() leaves the top of any further arena. */
	mallopt(M_ARENA_MAX, 1);
#endif
	parse_arguments(argc, argv, &process);
	signal(SIGPIPE, SIG_IGN);
	signal(SIGXFSZ, SIG_IGN);
	json_object_seed(0); /* before there are threads */
	process.daemon.base = must(event_base_new());
	for (size_t i = 0; i < ARRAY_SIZE(signals); i++) {
		handlers[i] = must(
			evsignal_new(process.daemon.base, signals[i], on_signal, &process.daemon));
		event_add(handlers[i], NULL);
	}
	if (start(&process, &err))
		log_error("%s", err.text);
	else
		event_base_dispatch(process.daemon.base);
	for (size_t i = 0; i < ARRAY_SIZE(signals); i++)
		event_free(handlers[i]);
	stop(&process);
	event_base_free(process.daemon.base);
	return process.status;
}
