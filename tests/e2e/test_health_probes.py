"""Each type of probe and each of its options, against servers that behave and misbehave."""
import os
import resource
import shutil
import signal
import socket
import ssl
import struct
import subprocess
import time
from contextlib import suppress

import pytest

from lab import BUILD, endpoint, wait_for
from lab_fixtures import watched
from probed import (BACKEND, EMPTY, Pair, answering, read_request, response, server,
                    wait_for_health)

CLOSED_PORT = 9
BOTH_FAMILIES = pytest.mark.parametrize("family", [4, 6])


@pytest.fixture(scope="module")
def running_pair():
    with watched(Pair) as pair:
        pair.daemon.binary = BUILD / "sanitized/shuntd"
        pair.daemon.start(EMPTY)
        yield pair
        assert pair.daemon.stop() == 0


@pytest.fixture
def pair(running_pair):
    yield running_pair
    running_pair.daemon.apply(EMPTY)


def verdict(pair, family=4, backend=None, **health):
    """What the first probe finds: "up", or why the backend is down."""
    def decided():
        status = pair.daemon.service(name)["backends"][0]
        return {"up": "up", "down": status["reason"]}.get(status["health"])

    keys = {key.replace("_", "-"): value for key, value in health.items()}
    name = pair.add({"interval": "1h", "timeout": "20s", **keys}, [backend or BACKEND[family]])
    return wait_for(decided, "the first probe")


def log_about(pair, port):
    return [line for line in pair.daemon.log().splitlines()
            if line.startswith("health:") and f":{port} " in line]


@BOTH_FAMILIES
def test_tcp(pair, family):
    with server(pair.backend, lambda connection: None) as port:
        assert verdict(pair, family, type="tcp", port=port) == "up"
    assert "connection refused" in verdict(pair, family, type="tcp", port=CLOSED_PORT)


def test_the_port_is_the_services_by_default(pair):
    with server(pair.backend, lambda connection: None) as port:
        pair.daemon.apply({**EMPTY, "services": {"web": {**pair.service({"type": "tcp"}),
                                                         "port": port}}})
        wait_for_health(pair.daemon, "web", ["up"])


@pytest.mark.parametrize("kind", ["tcp", "http", "https"])
def test_no_connection(pair, kind):
    assert "connection refused" in verdict(pair, type=kind, port=CLOSED_PORT)
    assert "timed out after 50 ms" in verdict(pair, backend="198.19.0.1", type=kind, port=80,
                                              timeout="50ms")


@BOTH_FAMILIES
def test_http_request(pair, family):
    requests = []
    with server(pair.backend, answering(response(200), requests)) as port:
        assert verdict(pair, family, type="http", port=port) == "up"
        assert verdict(pair, family, type="http", port=port, path="/a?b=%20",
                       host="www.example.com") == "up"
    plain, chosen = requests
    assert plain[0] == "GET / HTTP/1.1"
    assert f"Host: {endpoint(BACKEND[family], port)}" in plain
    assert chosen[0] == "GET /a?b=%20 HTTP/1.1"
    assert "Host: www.example.com" in chosen


@pytest.mark.parametrize("status, accepted, passes", [
    (200, None, True), (399, None, True), (400, None, False), (503, None, False),
    (204, 204, True), (200, 204, False), (404, "400-404", True), (405, "400-404", False),
])
def test_http_status(pair, status, accepted, passes):
    with server(pair.backend, answering(response(status))) as port:
        found = verdict(pair, type="http", port=port, **({"status": accepted} if accepted else {}))
    assert ("up" if passes else f"HTTP status {status}") in found


OK = b"HTTP/1.1 200 OK\r\n"
CHUNKED = OK + b"Transfer-Encoding: chunked\r\n\r\n"
RESPONSES = {
    "ended by closing": (b"HTTP/1.0 200 OK\r\n\r\nok", False, "up"),
    "chunked": (CHUNKED + b"2\r\nok\r\n0\r\n\r\n", True, "up"),
    "after 100": (b"HTTP/1.1 100 Continue\r\n\r\n" + response(200), True, "up"),
    "a terabyte": (OK + b"Content-Length: 1000000000000\r\n\r\n" + bytes(100000), True, "up"),
    "endless headers": (OK + b"A: b\r\n" * 20000, True, "headers are over 64 KB"),
    "bad status, no body": (b"HTTP/1.1 500 No\r\nContent-Length: 9\r\n\r\n", True, "status 500"),
    "not HTTP": (b"SSH-2.0-server\r\n", True, "not valid HTTP"),
    "bad chunk": (CHUNKED + b"what\r\n", True, "not valid HTTP"),
    "nothing": (b"", False, "connection closed"),
    "cut short": (OK + b"Content-Length: 9\r\n\r\nok", False, "connection closed"),
    "headers cut short": (OK + b"A: b\r\n", False, "connection closed"),
    "chunks cut short": (CHUNKED + b"2\r\nok\r\n", False, "connection closed"),
    "only 100": (b"HTTP/1.1 100 Continue\r\n\r\n", False, "connection closed"),
    "103 is final": (b"HTTP/1.1 103 Hints\r\n\r\n" + response(200), True, "HTTP status 103"),
    "no version": (b"HTTP/what\r\nContent-Length: 0\r\n\r\n", True, "not valid HTTP"),
    "version 2": (b"HTTP/2 200\r\nContent-Length: 0\r\n\r\n", True, "not valid HTTP"),
    "no status": (b"HTTP/1.1 OK\r\nContent-Length: 0\r\n\r\n", True, "not valid HTTP"),
    "no reason": (b"HTTP/1.1 200\r\nContent-Length: 0\r\n\r\n", True, "up"),
    "bare line feeds": (b"HTTP/1.1 200 OK\nContent-Length: 2\n\nok", True, "up"),
    "a folded header": (OK + b"A: b\r\n c\r\nContent-Length: 0\r\n\r\n", True, "up"),
    "no colon": (OK + b"what\r\nContent-Length: 0\r\n\r\n", True, "not valid HTTP"),
    "a negative length": (OK + b"Content-Length: -1\r\n\r\n", True, "not valid HTTP"),
    "one endless header": (OK + b"A: " + b"b" * 200000, True, "headers are over 64 KB"),
    "endless chunks": (CHUNKED + b"400\r\n%s\r\n" % bytes(1024) * 100, True, "up"),
    "a trailer": (CHUNKED + b"2\r\nok\r\n0\r\nA: b\r\n\r\n", True, "up"),
    "more than its length": (response(200) + b"and more", True, "up"),
    "304 has no body": (b"HTTP/1.1 304 Same\r\nContent-Length: 9\r\n\r\n", True, "up"),
    "not really gzip": (OK + b"Content-Encoding: gzip\r\nContent-Length: 2\r\n\r\nok", True, "up"),
    "an unknown coding": (b"HTTP/1.0 200 OK\r\nTransfer-Encoding: odd\r\n\r\nok", False, "up"),
    "a redirect": (b"HTTP/1.1 302 Go\r\nLocation: http://[\r\nContent-Length: 0\r\n\r\n", True,
                   "up"),
    "kept open, no length": (OK + b"Connection: keep-alive\r\n\r\n", True, "up"),
}


@pytest.mark.parametrize("case", RESPONSES)
def test_http_response(pair, case):
    reply, then_hang, expected = RESPONSES[case]
    with server(pair.backend, answering(reply, then_hang=then_hang)) as port:
        assert expected in verdict(pair, type="http", port=port)


def test_a_reset_does_not_end_a_response(pair):
    def reset(connection):
        answering(b"HTTP/1.0 200 OK\r\n\r\nhalf")(connection)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))

    with server(pair.backend, reset) as port:
        assert "connection closed" in verdict(pair, type="http", port=port)


@pytest.mark.parametrize("path", ["/a/../b/./c", "//a//", "/a#b", "/%zz?{a}[1-2]\\", "/?"])
def test_the_path_is_sent_as_written_and_no_header_is_added(pair, path):
    requests = []
    with server(pair.backend, answering(response(200), requests)) as port:
        assert verdict(pair, type="http", port=port, path=path, host="a+b:c") == "up"
    [(line, host, agent, connection)] = requests
    assert (line, host, connection) == (f"GET {path} HTTP/1.1", "Host: a+b:c", "Connection: close")
    assert agent.startswith("User-Agent: shunt/")


def test_every_probe_has_a_new_connection(pair):
    requests = []
    with server(pair.backend, answering(response(200), requests, then_hang=True)) as port:
        pair.add({"type": "http", "port": port, "interval": "10ms", "timeout": "1h"})
        wait_for(lambda: len(requests) >= 10, "ten connections")


def test_the_timeout_covers_a_response_that_trickles(pair):
    def trickle(connection):
        read_request(connection)
        connection.sendall(OK + b"Content-Length: 5000\r\n\r\n")
        connection.settimeout(0.01)
        for _ in range(5000):
            try:
                connection.recv(1)
                return
            except TimeoutError:
                connection.sendall(b"x")

    with server(pair.backend, trickle) as port:
        assert "timed out" in verdict(pair, type="http", port=port, timeout="150ms")


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    """Two authorities, and what the first has signed for www.example.com and BACKEND[4]."""
    def make(name, *options):
        subprocess.run(["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt",
                        "ec_paramgen_curve:P-256", "-nodes", "-subj", f"/CN={name}", "-keyout",
                        f"{name}.key", "-out", f"{name}.pem", *options],
                       cwd=directory, check=True, capture_output=True)

    directory = tmp_path_factory.mktemp("certificates")
    make("ca")
    make("stranger")
    make("server", "-CA", "ca.pem", "-CAkey", "ca.key", "-addext",
         f"subjectAltName=DNS:www.example.com,IP:{BACKEND[4]}")
    return directory


def tls_server(pair, certificates, names, reply=b"HTTP/1.0 200 OK\r\n\r\nno close_notify follows"):
    def handle(connection):
        with context.wrap_socket(connection.dup(), server_side=True) as secured:
            answering(reply)(secured)

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificates / "server.pem", certificates / "server.key")
    context.sni_callback = lambda connection, name, context: names.append(name)
    return server(pair.backend, handle)


@pytest.mark.parametrize("family, keys, name, expected", [
    (4, {"ca_file": "ca"}, None, "up"),
    (6, {"ca_file": "ca"}, None, "IP address mismatch"),
    (6, {"ca_file": "ca", "host": "www.example.com"}, "www.example.com", "up"),
    (4, {"ca_file": "ca", "host": "www.example.com:8443"}, "www.example.com", "up"),
    (6, {"ca_file": "ca", "host": f"{BACKEND[4]}:8443"}, None, "up"),
    (4, {"ca_file": "ca", "host": "other.example.com"}, "other.example.com", "hostname mismatch"),
    (4, {"ca_file": "stranger"}, None, "unable to get local issuer"),
    (4, {}, None, "unable to get local issuer"),
    (4, {"verify": False, "host": "other.example.com"}, "other.example.com", "up"),
    (4, {"ca_file": "ca", "host": "www.example.com."}, "www.example.com", "up"),
    (4, {"ca_file": "ca", "host": f"[{BACKEND[6]}]:8443"}, None, "IP address mismatch"),
    (4, {"ca_file": "server"}, None, "up"),
    (4, {"verify": False, "status": 204}, None, "HTTP status 200"),
])
def test_https(pair, certificates, family, keys, name, expected):
    if "ca_file" in keys:
        keys = {**keys, "ca_file": f"{certificates}/{keys['ca_file']}.pem"}
    names = []
    with tls_server(pair, certificates, names) as port:
        assert expected in verdict(pair, family, type="https", port=port, **keys)
    assert names == [name]


def test_https_to_a_plain_server(pair):
    with server(pair.backend, lambda connection: not connection.sendall(response(400))) as port:
        assert "TLS: " in verdict(pair, type="https", port=port, verify=False)


def test_https_with_a_host_that_is_no_name(pair, certificates):
    trusted = f"{certificates}/ca.pem"
    with tls_server(pair, certificates, []) as port:
        assert verdict(pair, type="https", port=port, host="a+b", verify=False) == "up"
        assert "mismatch" in verdict(pair, type="https", port=port, host="a+b", ca_file=trusted)
        assert "cannot use" in verdict(pair, type="https", port=port, host=":1", ca_file=trusted)


def test_why_a_handshake_failed(pair, certificates):
    def found(handle):
        with server(pair.backend, handle) as port:
            return verdict(pair, type="https", port=port, verify=False)

    def demand_a_certificate(connection):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(certificates / "server.pem", certificates / "server.key")
        context.verify_mode = ssl.CERT_REQUIRED
        with suppress(ssl.SSLError):
            context.wrap_socket(connection.dup(), server_side=True)
        return True

    assert found(lambda connection: not connection.sendall(response(400))).endswith(
        "TLS: wrong version number")
    assert "connection closed" in found(lambda connection: not connection.recv(9999))
    assert found(demand_a_certificate).endswith("TLS: tlsv13 alert certificate required")


def test_no_tls_session_is_resumed(pair, certificates):
    def handle(connection):
        with context.wrap_socket(connection.dup(), server_side=True) as secured:
            resumed.append(secured.session_reused)
            answering(response(200))(secured)

    resumed, context = [], ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificates / "server.pem", certificates / "server.key")
    with server(pair.backend, handle) as port:
        pair.add({"type": "https", "port": port, "verify": False, "interval": "20ms",
                  "timeout": "20s"})
        wait_for(lambda: len(resumed) >= 10, "ten probes")
    assert not any(resumed)


def test_the_environment_does_not_steer_probes(certificates, tmp_path):
    requests, proxied = [], []
    (tmp_path / ".netrc").write_text("default login user password secret\n")
    with watched(Pair) as pair, server(pair.backend, answering(response(200), requests)) as port, \
            tls_server(pair, certificates, []) as tls_port, \
            server(pair.backend, proxied.append) as proxy_port:
        proxies = {name: f"http://{BACKEND[4]}:{proxy_port}"
                   for scheme in ("http", "https", "all")
                   for name in (f"{scheme}_proxy", f"{scheme}_proxy".upper())}
        pair.daemon.start(EMPTY, env={**proxies, "PATH": os.environ["PATH"], "HOME": str(tmp_path),
                                      "SSLKEYLOGFILE": str(tmp_path / "keys")})
        assert verdict(pair, type="http", port=port) == "up"
        assert verdict(pair, type="https", port=tls_port, host="www.example.com",
                       ca_file=f"{certificates}/ca.pem") == "up"
        assert pair.daemon.stop() == 0
    assert proxied == []
    assert requests[0][0] == "GET / HTTP/1.1"
    assert [line.split(":")[0] for line in requests[0][1:]] == ["Host", "User-Agent", "Connection"]
    assert not any(keys.read_text() for keys in tmp_path.glob("keys"))


def test_a_new_ca_file_takes_effect_and_a_broken_one_does_not(pair, certificates, tmp_path):
    trusted, names = tmp_path / "trusted.pem", []
    shutil.copy(certificates / "stranger.pem", trusted)
    with tls_server(pair, certificates, names) as port:
        name = pair.add({"type": "https", "port": port, "ca-file": str(trusted), "fall": 1,
                         "interval": "30ms", "timeout": "20s"})
        wait_for_health(pair.daemon, name, ["down"])
        shutil.copy(certificates / "ca.pem", trusted)
        wait_for_health(pair.daemon, name, ["up"])
        trusted.write_text("half written")
        seen = len(names)
        wait_for(lambda: len(names) > seen + 4, "more probes")
        assert len(log_about(pair, port)) == 2


@pytest.mark.parametrize("make, cause", [
    (lambda path: None, "No such file"),
    (lambda path: path.write_text("hello"), "no certificate"),
    (os.mkfifo, "not a regular file"),
])
def test_an_unusable_ca_file_is_refused(pair, tmp_path, make, cause):
    make(tmp_path / "ca.pem")
    service = pair.service({"type": "https", "ca-file": str(tmp_path / "ca.pem")})
    status, answer = pair.daemon.request("PUT", "/v1/config", {**EMPTY, "services": {"a": service}})
    assert status >= 400 and cause in answer["error"] and "ca.pem" in answer["error"]
    assert pair.daemon.status()["services"] == []


@BOTH_FAMILIES
def test_udp(pair, family):
    def probe(**keys):
        return verdict(pair, family, type="udp", **{"port": port, **keys})

    replies = {b"ping": b"a pong!", b"\0\xff": b"\1\0\2"}
    with server(pair.backend, replies.get, socket.SOCK_DGRAM) as port:
        assert probe(send="ping", expect="pong") == "up"
        assert probe(send_hex="00ff", expect_hex="0002") == "up"
        assert "lacks" in probe(send_hex="00ff", expect_hex="0003")
        assert "timed out" in probe(send="unknown", expect="pong", timeout="50ms")
        assert probe(send="unknown", timeout="50ms") == "up"
        assert "connection refused" in probe(port=CLOSED_PORT)


def test_rise_and_fall_count_results_in_a_row(pair):
    def scripted(connection):
        read_request(connection)
        connection.sendall(response(script.pop(0)) if script else b"")
        return True

    script = [200, 501, 502, 200, 503, 504, 200, 505, 506, 507, 508, 200, 509, 200, 510, 200, 200]
    with server(pair.backend, scripted) as port:
        name = pair.add({"type": "http", "port": port, "interval": "20ms", "timeout": "1m"})
        wait_for(lambda: not script, "the end of the script")
        wait_for_health(pair.daemon, name, ["up"])
        about = f"http://{BACKEND[4]}:{port}"
        assert log_about(pair, port) == [
            f"health: backend {BACKEND[4]} is up: 1 probe of {about} passed",
            f"health: backend {BACKEND[4]} is down: 3 probes of {about} failed: HTTP status 507",
            f"health: backend {BACKEND[4]} is up: 2 probes of {about} passed"]


def test_a_probe_that_hangs_does_not_delay_the_next(pair):
    """Or else a verdict would take fall x timeout, and not fall x interval + timeout."""
    requests = []
    with server(pair.backend, answering(b"", requests, then_hang=True)) as port:
        pair.add({"type": "http", "port": port, "interval": "10ms", "timeout": "1h", "fall": 5})
        wait_for(lambda: len(requests) >= 5, "five probes at once")


def test_a_stall_of_the_daemon_is_not_held_against_a_backend(pair):
    def answer_during_a_stall(connection):
        read_request(connection)
        os.kill(pair.daemon.pid, signal.SIGSTOP)
        time.sleep(1.2)  # This is the stall, not a wait for something.
        connection.sendall(response(200))
        os.kill(pair.daemon.pid, signal.SIGCONT)

    with server(pair.backend, answer_during_a_stall) as port:
        assert verdict(pair, type="http", port=port, timeout="1s") == "up"


def test_equal_checks_are_shared(pair):
    requests = []
    with server(pair.backend, answering(response(200), requests)) as port:
        for path in "/a", "/a", "/b", "/a":
            assert verdict(pair, type="http", port=port, path=path) == "up"
    assert [request[0].split()[1] for request in requests] == ["/a", "/b"]


def test_results_that_arrive_together_cause_one_rebuild(pair):
    def handle(connection):
        read_request(connection)
        address = connection.getsockname()[0].removeprefix("::ffff:")
        if address in failing:
            held.append((address, connection.dup()))
        else:
            connection.sendall(response(200))

    addresses, failing, held = [f"198.18.0.{number}" for number in range(1, 10)], set(), []
    with server(pair.backend, handle) as port:
        name = pair.add({"type": "http", "port": port, "interval": "50ms", "timeout": "1m",
                         "fall": 1}, addresses)
        wait_for(lambda: all(one["slots"] for one in pair.daemon.service(name)["backends"]))
        before = pair.daemon.service(name)["rebuilds"]
        failing.update(addresses[1:])
        wait_for(lambda: {address for address, _ in held} == failing, "a probe of each")
        os.kill(pair.daemon.pid, signal.SIGSTOP)
        for _, connection in list(held):
            with connection:
                connection.sendall(response(503))
        os.kill(pair.daemon.pid, signal.SIGCONT)
        wait_for(lambda: pair.daemon.service(name)["backends"][0]["slots"] == 4099)
        assert pair.daemon.service(name)["rebuilds"] == before + 1


@pytest.mark.parametrize("kind", ["tcp", "http"])
def test_probes_leave_no_port_in_time_wait(pair, kind):
    def closes_last(connection):
        count.append(1)
        answering(response(200))(connection)
        connection.recv(1)

    count = []
    with server(pair.backend, closes_last) as port:
        pair.add({"type": kind, "port": port, "interval": "10ms", "timeout": "20s"})
        wait_for(lambda: len(count) >= 20, "twenty probes")
        waiting = pair.balancer.run("ss", "-Htn", "state", "time-wait", f"dport = :{port}").stdout
    assert waiting == ""


@pytest.mark.parametrize("shortage", ["descriptors", "ports"])
def test_a_shortage_here_marks_no_backend_down(shortage, certificates):
    count = []
    with watched(Pair) as pair, server(pair.backend, answering(response(200))) as port, \
            tls_server(pair, certificates, count) as tls_port:
        quick = {"interval": "10ms", "timeout": "20s", "fall": 1}
        pair.daemon.start({**EMPTY, "services": {
            "tcp": pair.service({"type": "tcp", "port": port, **quick}),
            "http": pair.service({"type": "http", "port": port, **quick}),
            "https": pair.service({"type": "https", "port": tls_port, "verify": False, **quick})}})
        for name in "tcp", "http", "https":
            wait_for_health(pair.daemon, name, ["up"])

        limits = resource.prlimit(pair.daemon.pid, resource.RLIMIT_NOFILE)
        with pair.balancer.socket() as hog:
            if shortage == "descriptors":
                resource.prlimit(pair.daemon.pid, resource.RLIMIT_NOFILE, (3, limits[1]))
            else:
                hog.bind(("", 20000))
                pair.balancer.sysctl("net.ipv4.ip_local_port_range", "20000 20000")
            wait_for(lambda: "some probes cannot run" in pair.daemon.log(), "the warning")
            sleeps = pair.sleeps()
            wait_for(lambda: pair.sleeps() > sleeps + 20, "more tries")
        resource.prlimit(pair.daemon.pid, resource.RLIMIT_NOFILE, limits)
        pair.balancer.sysctl("net.ipv4.ip_local_port_range", "30000 40000")

        count.clear()
        wait_for(lambda: count, "probes to go on")
        assert " is down" not in pair.daemon.log()
        assert pair.daemon.log().count("some probes cannot run") == 1
