/*
 * echo NAME PORT: an echo server for TCP and UDP, in both families, that says who it is.
 * A connection begins with NAME and a newline, and so does the answer to each datagram.
 */
#include <event2/buffer.h>
#include <event2/bufferevent.h>
#include <event2/event.h>
#include <event2/listener.h>
#include <netinet/in.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "tool.h"

static char *greeting;

static void on_data(struct bufferevent *stream, void *unused)
{
	(void)unused;
	bufferevent_write_buffer(stream, bufferevent_get_input(stream));
}

static void on_flushed(struct bufferevent *stream, void *unused)
{
	(void)unused;
	bufferevent_free(stream);
}

static void on_end(struct bufferevent *stream, short what, void *unused)
{
	(void)unused;
	if ((what & BEV_EVENT_EOF) && evbuffer_get_length(bufferevent_get_output(stream)))
		bufferevent_setcb(stream, NULL, on_flushed, on_end, NULL);
	else
		bufferevent_free(stream);
}

static void on_connection(struct evconnlistener *listener, int fd, struct sockaddr *peer,
			  int peer_size, void *base)
{
	struct bufferevent *stream = bufferevent_socket_new(base, fd, BEV_OPT_CLOSE_ON_FREE);

	(void)listener, (void)peer, (void)peer_size;
	MUST(stream);
	bufferevent_setcb(stream, on_data, NULL, on_end, NULL);
	bufferevent_enable(stream, EV_READ);
	bufferevent_write(stream, greeting, strlen(greeting));
}

static void on_datagram(int fd, short what, void *unused)
{
	static char data[65536];
	_Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(struct in6_pktinfo))];
	struct iovec parts[] = { { greeting, strlen(greeting) }, { data, sizeof(data) } };
	struct sockaddr_in6 peer;
	struct msghdr message = { .msg_name = &peer,
				  .msg_namelen = sizeof(peer),
				  .msg_iov = &parts[1],
				  .msg_iovlen = 1,
				  .msg_control = control,
				  .msg_controllen = sizeof(control) };
	ssize_t size = recvmsg(fd, &message, 0);

	(void)what, (void)unused;
	if (size < 0)
		return;
	/* Handing the packet info back makes the answer come from the VIP that was asked. */
	memset(CMSG_DATA((struct cmsghdr *)control) + offsetof(struct in6_pktinfo, ipi6_ifindex), 0,
	       sizeof(unsigned int));
	parts[1].iov_len = size;
	message.msg_iov = parts;
	message.msg_iovlen = 2;
	if (sendmsg(fd, &message, 0) < 0)
		warn("cannot answer a datagram");
}

static int bound_socket(int type, int port)
{
	struct sockaddr_in6 any = { .sin6_family = AF_INET6, .sin6_port = htons(port) };
	int fd = socket(AF_INET6, type | SOCK_NONBLOCK, 0);

	MUST(fd >= 0);
	set_option(fd, IPPROTO_IPV6, IPV6_V6ONLY, 0);
	set_option(fd, SOL_SOCKET, SO_REUSEADDR, 1);
	MUST(!bind(fd, (struct sockaddr *)&any, sizeof(any)));
	return fd;
}

int main(int argc, char **argv)
{
	struct event_base *base = event_base_new();
	int port, udp;

	if (argc != 3)
		errx(2, "usage: echo NAME PORT");
	MUST(base && asprintf(&greeting, "%s\n", argv[1]) > 0);
	port = atoi(argv[2]);
	prepare_for_many_sockets();

	/* UDP comes first, so that a listening TCP socket shows that both are ready. */
	udp = bound_socket(SOCK_DGRAM, port);
	set_option(udp, IPPROTO_IPV6, IPV6_RECVPKTINFO, 1);
	enlarge_receive_buffer(udp);
	MUST(!event_add(event_new(base, udp, EV_READ | EV_PERSIST, on_datagram, NULL), NULL));
	MUST(evconnlistener_new(base, on_connection, base, 0, 4096,
				bound_socket(SOCK_STREAM, port)));
	return event_base_dispatch(base);
}
