"""The daemon's listeners: claiming the socket, the limits, and slow or silent clients."""
import json
import resource
import select
import socket
import stat
from contextlib import ExitStack, suppress

import pytest

from lab import BUILD, Daemon, http_get, wait_for
from lab_fixtures import watched
from probed import EMPTY, Pair, server

PORT = 9464
MB = 1 << 20
RELEASE = pytest.mark.parametrize("connect", ["shuntd"], indirect=True)
CONFIG = {**EMPTY, "metrics": f"127.0.0.1:{PORT}"}


@pytest.fixture
def pair():
    with watched(Pair) as pair:
        yield pair


@pytest.fixture
def connect(pair, request):
    """Starts the daemon, by default the sanitized one. Connects to "api" or "metrics"."""
    def connect(listener="api", send=b""):
        api = listener == "api"
        client = stack.enter_context(pair.balancer.socket(socket.AF_UNIX if api else socket.AF_INET,
                                                          timeout=60))
        client.connect(str(pair.daemon.socket_path) if api else ("127.0.0.1", PORT))
        with suppress(ConnectionError):
            client.sendall(send)
        return client

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 2048), hard))
    pair.daemon.binary = BUILD / getattr(request, "param", "sanitized/shuntd")
    pair.daemon.start(CONFIG)
    with ExitStack() as stack:
        yield connect
        assert pair.daemon.stop() == 0


def status_of(client):
    return int(client.recv(12, socket.MSG_WAITALL).split()[1])


def is_closed(client):
    poller = select.poll()
    poller.register(client, select.POLLRDHUP)
    return bool(poller.poll(0))


def put(size):
    return f"PUT /v1/config HTTP/1.1\r\nContent-Length: {size}\r\n\r\n".encode()


def refusal(daemon):
    daemon.write_config(EMPTY)
    result = daemon.host.run(*daemon.command(), check=False)
    assert result.returncode == 1
    return result.stderr


def test_the_socket_is_private_and_has_one_owner(pair):
    daemon, second = pair.daemon, Daemon(pair.balancer, name="second")
    daemon.socket_path = second.socket_path = pair.balancer.directory / "new/directory/api"
    daemon.start(EMPTY, umask=0)
    assert stat.S_IMODE(daemon.socket_path.stat().st_mode) == 0o600
    assert stat.S_IMODE(daemon.socket_path.parent.stat().st_mode) == 0o755

    assert "already running" in refusal(second)
    daemon.socket_path.with_name("api.lock").unlink()
    assert "already running" in refusal(second)
    assert daemon.status()["services"] == []

    daemon.kill()
    assert daemon.socket_path.is_socket()
    daemon.start()
    assert daemon.stop() == 0
    assert not daemon.socket_path.exists()


def test_a_path_that_cannot_be_the_socket(pair):
    pair.daemon.socket_path.write_text("precious")
    assert "is not a socket" in refusal(pair.daemon)
    assert pair.daemon.socket_path.read_text() == "precious"
    pair.daemon.socket_path = pair.balancer.directory / ("x" * 108)
    assert "too long" in refusal(pair.daemon)


def test_oversized_and_malformed_requests(pair, connect):
    def padded(size):
        return b"GET /metrics HTTP/1.1\r\nPadding: " + b"x" * size + b"\r\n\r\n"

    for listener in "api", "metrics":
        assert status_of(connect(listener, padded(16000))) == 200
        assert status_of(connect(listener, padded(17000))) == 400
        assert status_of(connect(listener, b"\0\xff nonsense\r\n\r\n")) == 400
        assert status_of(connect(listener, put(64 * MB + 1))) == 413
    # libevent itself would buffer the line that gives a chunk's size without end.
    chunked = b"GET / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n"
    endless = connect("metrics", chunked + b"0" * MB)
    wait_for(lambda: is_closed(endless), "the daemon to hang up", timeout=8)
    assert pair.daemon.status()["services"] == []


@RELEASE
def test_a_client_that_closes_its_sending_side_gets_the_whole_reply(pair, connect):
    backends = [f"198.19.{i // 200}.{i % 200 + 1}" for i in range(4000)]
    name = pair.add({"type": "udp", "interval": "1h", "timeout": "1ms"}, backends)
    client = connect("api", b"GET /v1/status HTTP/1.0\r\n\r\n")
    client.shutdown(socket.SHUT_WR)
    body = client.makefile("rb").read().partition(b"\r\n\r\n")[2]
    assert json.loads(body)["services"][0]["name"] == name


@RELEASE
def test_unfinished_requests_cannot_fill_the_memory(pair, connect):
    body = bytes(60 * MB)
    clients = [connect("api", put(64 * MB) + body) for _ in range(5)]
    wait_for(lambda: is_closed(clients[0]), "the oldest to be dropped")
    assert not is_closed(clients[-1])
    assert pair.daemon.status()["services"] == []


@pytest.mark.parametrize("listener, limit", [("api", 256), ("metrics", 64)])
def test_a_crowd_of_silent_clients_gives_way(pair, connect, listener, limit):
    idle = pair.descriptors()
    crowd = [connect(listener, b"GET /met" * (i % 2)) for i in range(limit + 20)]
    assert status_of(connect(listener, b"GET /metrics HTTP/1.1\r\n\r\n")) == 200
    assert pair.descriptors() <= idle + limit
    assert is_closed(crowd[0]) and not is_closed(crowd[-1])


def test_clients_that_never_read_give_way_and_are_closed(pair, connect):
    idle = pair.descriptors()
    crowd = [connect("api", b"GET /v1/status HTTP/1.1\r\n\r\n" * 400) for _ in range(256)]
    wait_for(lambda: any(map(is_closed, crowd)), "one of them to be dropped")
    wait_for(lambda: pair.descriptors() < idle + 256, "its socket to be closed")
    assert pair.daemon.status()["services"] == []
    for client in crowd:
        client.close()
    wait_for(lambda: pair.descriptors() <= idle, "the daemon to close the rest")


def test_silent_clients_time_out_but_a_quiet_trace_does_not(pair, connect):
    probes = []
    trace = connect("api", b"GET /v1/trace?seconds=3600 HTTP/1.1\r\n\r\n")
    assert status_of(trace) == 200
    silent = [connect("api"), connect("metrics"), connect("api", put(10) + b"half"),
              connect("metrics", b"GET /metrics HTTP/1.1\r\n")]
    # These never read, and ask for more than their sockets can hold.
    for listener in "api", "metrics":
        connect(listener, b"GET /metrics HTTP/1.1\r\n\r\n" * 2000)

    with server(pair.backend, probes.append) as port:
        pair.add({"type": "tcp", "port": port, "interval": "20ms"})
        wait_for(lambda: len(probes) >= 10, "probes to go on meanwhile")
    assert "shunt_backend_up" in http_get(pair.balancer, "127.0.0.1", "/metrics", PORT)
    wait_for(lambda: all(map(is_closed, silent)), "the silent ones to be dropped")
    assert not is_closed(trace)


def test_clients_wait_while_descriptors_run_out(pair, connect):
    limits = resource.prlimit(pair.daemon.pid, resource.RLIMIT_NOFILE)
    resource.prlimit(pair.daemon.pid, resource.RLIMIT_NOFILE, (3, limits[1]))
    client = connect("api", b"GET /v1/status HTTP/1.1\r\n\r\n")
    wait_for(lambda: "cannot accept" in pair.daemon.log(), "the warning")
    sleeps = pair.sleeps()
    wait_for(lambda: pair.sleeps() > sleeps + 2, "the daemon to sleep")
    resource.prlimit(pair.daemon.pid, resource.RLIMIT_NOFILE, limits)
    assert status_of(client) == 200
    assert pair.daemon.log().count("cannot accept") == 1


def many_services(names):
    return {name: {"address": f"198.18.{number // 200}.{number % 200 + 1}", "port": 80,
                   "protocol": "tcp", "table-size": 101,
                   "backends": [f"198.19.0.{last}" for last in range(1, 21)]}
            for number, name in names}


def test_a_large_status_is_whole_while_services_come_and_go(pair, connect):
    names = list(enumerate(f"s{number:03}" for number in range(400)))
    configs = [{**CONFIG, "services": many_services(some)} for some in (names[::2], names)]
    pair.daemon.apply(configs[1])
    for config in configs * 2:
        clients = [connect("api", b"GET /v1/status HTTP/1.0\r\n\r\n") for _ in range(3)]
        pair.daemon.apply(config)
        for client in clients:
            body = client.makefile("rb").read().partition(b"\r\n\r\n")[2]
            seen = [service["name"] for service in json.loads(body)["services"]]
            assert seen == sorted(set(seen)) and set(seen) >= set(configs[0]["services"])


def test_waiting_scrapes_hold_up_no_change_and_end_with_their_listener(pair, connect):
    services = many_services(enumerate(f"s{number:03}" for number in range(400)))
    pair.daemon.apply({**CONFIG, "services": services})
    scrapes = [connect("metrics", b"GET /metrics HTTP/1.0\r\n\r\n") for _ in range(60)]
    assert status_of(scrapes[0]) == 200
    pair.daemon.apply({**EMPTY, "services": services})
    assert b" 200 " not in scrapes[-1].makefile("rb").readline()
    assert 'shunt_backend_up{service="s399"' in pair.daemon.api("GET", "/metrics")
    # The daemon must also stop cleanly with these waiting.
    for path in b"/metrics", b"/v1/status":
        for _ in range(10):
            connect("api", b"GET %s HTTP/1.0\r\n\r\n" % path)
