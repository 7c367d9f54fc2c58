/* shuntd: runs in the foreground, and leaves the kernel forwarding when it ends. */
#include <getopt.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/un.h>
#include <unistd.h>

#include "api/api.h"
#include "daemon/startup.h"
#include "reconcile/ageing.h"
#include "util/heap.h"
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

/* All the parts. Each of them is given only the handles that it needs. */
struct daemon {
	struct startup_paths paths;
	const char *socket_path;
	int status;

	struct event_base *base;
	struct state state;
	struct model *model;
	struct net *net;
	struct health *health;
	struct interfaces interfaces;
	struct dataplane *dataplane;
	struct reconciler *reconciler;
	struct ager *ager;
	struct changes *changes;
	struct http_server *socket;
	struct api *api;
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

static void on_started(void *context, enum outcome outcome, json_t *answer, const char *error)
{
	struct daemon *daemon = context;

	json_decref(answer);
	if (outcome != OUTCOME_DONE) {
		log_error("%s", error);
		event_base_loopbreak(daemon->base);
		return;
	}
	daemon->status = EXIT_SUCCESS;
	api_serve(daemon->api, daemon->socket, daemon->changes);
	log_info("shuntd %s is ready on %s", SHUNT_VERSION, daemon->socket_path);
	notify("READY=1");
}

static void on_reloaded(void *context, enum outcome outcome, json_t *answer, const char *error)
{
	const struct daemon *daemon = context;
	size_t changes = json_array_size(json_object_get(answer, "changes"));

	if (outcome == OUTCOME_DONE)
		log_info("reloaded %s: %zu change%s", daemon->paths.config, changes,
			 plural(changes));
	else
		log_error("reload refused, and nothing changed: %s", error);
	json_decref(answer);
	notify("READY=1");
}

static void on_signal(evutil_socket_t number, short events, void *context)
{
	struct daemon *daemon = context;

	(void)events;
	if (number == SIGHUP) {
		notify("RELOADING=1");
		changes_submit(daemon->changes, change_new(CHANGE_RELOAD, on_reloaded, daemon));
		return;
	}
	log_info("stopping; the kernel goes on forwarding");
	notify("STOPPING=1");
	event_base_loopbreak(daemon->base);
}

static void on_news(void *context)
{
	const struct daemon *daemon = context;

	if (daemon->reconciler)
		reconciler_poke(daemon->reconciler);
}

static void send_probe(void *context, uint16_t backend, const void *packet, size_t size)
{
	const struct daemon *daemon = context;

	dataplane_send_probe(daemon->dataplane, backend, daemon->interfaces.all[0].ifindex, packet,
			     size);
}

/* Once the data plane is open. */
static void wire(struct daemon *daemon)
{
	const struct reconciler_parts kernel = {
		.base = daemon->base,
		.model = daemon->model,
		.state = &daemon->state,
		.dataplane = daemon->dataplane,
		.interfaces = &daemon->interfaces,
		.observer = { daemon->net, daemon->health, &daemon->interfaces },
	};

	daemon->reconciler = reconciler_open(&kernel);
	daemon->ager = ager_open(&kernel, daemon->reconciler);
	daemon->api =
		api_new(&(struct api_parts){ daemon->base, &daemon->state, daemon->model,
					     &daemon->interfaces, daemon->net, daemon->dataplane });
	daemon->changes = changes_open(&(struct changes_parts){
		kernel, daemon->reconciler, &daemon->state, daemon->paths.config,
		daemon->paths.state_directory, api_config_hooks(daemon->api) });
}

static int start(struct daemon *daemon, struct error *err)
{
	struct change *change = change_new(CHANGE_START, on_started, daemon);

	daemon->model = model_new(now_ms());
	daemon->health =
		health_open(daemon->base, &(struct health_hooks){ on_news, send_probe, daemon });
	daemon->socket = http_listen_unix(daemon->base, daemon->socket_path, err);
	if (daemon->socket)
		daemon->interfaces.net = daemon->net = net_open(daemon->base, on_news, daemon, err);
	if (!daemon->net || startup(&daemon->paths, &daemon->interfaces, daemon->model,
				    &daemon->dataplane, change, err)) {
		change_free(change);
		return -1;
	}
	wire(daemon);
	changes_submit(daemon->changes, change);
	return 0;
}

static void stop(struct daemon *daemon)
{
	if (daemon->changes) {
		api_stop(daemon->api);
		changes_stop(daemon->changes);
		/* Once more round the loop, to send the answers to the last changes. */
		event_base_loop(daemon->base, EVLOOP_NONBLOCK);
		api_free(daemon->api);
		changes_close(daemon->changes);
		ager_close(daemon->ager);
		reconciler_close(daemon->reconciler);
		daemon->reconciler = NULL;
	}
	if (daemon->socket)
		http_close(daemon->socket);
	health_close(daemon->health);
	if (daemon->net)
		net_close(daemon->net);
	dataplane_close(daemon->dataplane);
	model_free(daemon->model);
	state_release(&daemon->state, &(struct state){});
}

static void parse_arguments(int argc, char **argv, struct daemon *daemon)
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
			daemon->paths.config = optarg;
		else if (option == 's')
			daemon->socket_path = optarg;
		else if (option == 'd')
			daemon->paths.state_directory = optarg;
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
	static struct daemon daemon = {
		.paths = { .config = "/etc/shunt/shunt.yaml", .state_directory = "/var/lib/shunt" },
		.socket_path = "/run/shunt/shunt.sock",
		.status = EXIT_FAILURE,
	};
	struct event *handlers[ARRAY_SIZE(signals)];
	struct error err;

	heap_set_up();
	parse_arguments(argc, argv, &daemon);
	signal(SIGPIPE, SIG_IGN);
	signal(SIGXFSZ, SIG_IGN);
	json_object_seed(0); /* before there are threads */
	daemon.base = must(event_base_new());
	for (size_t i = 0; i < ARRAY_SIZE(signals); i++) {
		handlers[i] = must(evsignal_new(daemon.base, signals[i], on_signal, &daemon));
		event_add(handlers[i], NULL);
	}
	if (start(&daemon, &err))
		log_error("%s", err.text);
	else
		event_base_dispatch(daemon.base);
	for (size_t i = 0; i < ARRAY_SIZE(signals); i++)
		event_free(handlers[i]);
	stop(&daemon);
	event_base_free(daemon.base);
	return daemon.status;
}
