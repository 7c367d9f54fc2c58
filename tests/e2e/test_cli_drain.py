"""`shunt backend drain --wait`, against real connections, stray ACKs and floods."""
import http.server
import json
import re
import signal
import socket
import socketserver
import struct
import subprocess
import threading
from contextlib import contextmanager

import pytest

from cli_support import Terminal, shunt, spawn_shunt
from lab import CLIENT, ECHO_PORT, VIP, Connection, wait_for

ONE, TWO = "192.0.2.11", "192.0.2.12"
MOST_ROUNDS = 1200


@pytest.fixture
def lab(make_lab):
    """ONE was alone in the service, so every packet but a SYN goes on reaching it."""
    lab = make_lab(2, servers=["echo"])
    lab.daemon.start(lab.config(echo=lab.echo_service(members=1)))
    with Connection(lab.client, VIP[4]) as lab.connection:
        lab.connection.ask()
        lab.daemon.add_backend("echo", TWO)
        yield lab


@contextmanager
def repeating(action, pause):
    """Does something again and again in the background. Its failure fails the test."""
    def run():
        try:
            for number in range(MOST_ROUNDS):
                action(number)
                if done.wait(pause):
                    return
        except OSError as error:
            failures.append(error)

    done, failures = threading.Event(), []
    thread = threading.Thread(target=run)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
    assert not failures


@contextmanager
def strays(lab, pause=0.1, burst=1):
    """Bare ACKs, each of a flow of its own. The backend discards them for their checksum."""
    def send(number):
        for each in range(number * burst, min((number + 1) * burst, 30000)):
            raw.sendto(struct.pack("!HHIIBBHHH", 1024 + each, ECHO_PORT, 1, 1, 5 << 4, 0x10,
                                   1000, 0, 0), (VIP[4], 0))

    with lab.client.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_TCP) as raw:
        with repeating(send, pause):
            yield


def talking(lab):
    return repeating(lambda _: lab.connection.ask(), 0.1)


def drain(lab, *flags):
    return lab.daemon.cli("backend", "drain", "echo", ONE, *flags, check=False)


def start_drain(lab, *flags):
    process = spawn_shunt(lab.daemon, "backend", "drain", "echo", ONE, *flags)
    process.wait_until(lambda: "waiting until" in process.log(), "the drain")
    return process


def test_one_stray_a_second_holds_only_the_wait_that_counts_strays(lab):
    with strays(lab, pause=1):
        strict = start_drain(lab, "--wait=3s")
        lenient = drain(lab, "--wait=3s", "--ignore-strays", "--timeout=50s")
        assert lenient.returncode == 0
        assert lenient.stdout.endswith(f"{ONE} has had no packet for 3s, apart from strays\n")
        strict.wait_until(lambda: "only strays hold the wait; --ignore-strays" in strict.log(),
                          "the advice")
    assert strict.wait(60) == 0
    assert strict.log().count("--ignore-strays") == 1
    assert strict.log().endswith(f"{ONE} has had no packet for 3s\n")


def test_a_connection_among_strays_is_named_and_waited_for(lab):
    with strays(lab):
        with talking(lab):
            waits = [start_drain(lab, "--wait=2s", "--ignore-strays") for _ in range(2)]
            result = drain(lab, "--wait=2s", "--ignore-strays", "--timeout=5s")
            assert [each.poll() for each in waits] == [None, None]
        assert [each.wait(60) for each in waits] == [0, 0]
    named = rf"1 flow: {lab.connection.source} \(\d+ packets\); \d+ strays"
    assert result.returncode == 1
    assert re.fullmatch(f"shunt: timed out after 5s, still waiting for {ONE}, which stays drained: "
                        rf"quiet for [\d.]+s of 2s; {named}\n", result.stderr)
    assert 1 <= len(re.findall(named, result.stdout)) <= 2
    assert lab.daemon.backends("echo")[ONE]["state"] == "draining"


def test_a_timeout_names_the_flag_and_leaves_the_json_alone(lab):
    with strays(lab):
        result = drain(lab, "--json", "--wait", "--timeout", "2")
    assert result.returncode == 1
    assert "drain false -> true" in json.loads(result.stdout)["changes"][0]
    assert re.search(r"timed out after 2s.* of 30s; \d+ strays; --ignore-strays", result.stderr)


def test_strays_beyond_the_sample_rate_are_waited_for(lab):
    with strays(lab, pause=0.2, burst=1000):
        result = drain(lab, "--wait=2s", "--ignore-strays", "--timeout=4s")
    assert result.returncode == 1
    assert re.search(r"\d+ strays; \d+ packets not sampled\n", result.stderr)
    with strays(lab):
        assert drain(lab, "--wait=1s", "--ignore-strays", "--timeout=50s").returncode == 0


def test_packets_on_the_fast_path_are_counted_and_not_sampled(lab):
    """So a wait sees them as unsampled."""
    lab.daemon.apply(lab.config())
    lab.daemon.apply(lab.config(echo=lab.echo_service(members=1)))
    path = f"/v1/services/echo/backends/{ONE}/packets"
    with strays(lab):
        text = lab.balancer.run("curl", "-qsN", "--max-time", 2, "--unix-socket",
                                lab.daemon.socket_path, f"http://shunt{path}", check=False).stdout
    reports = [json.loads(line) for line in text.splitlines()]
    assert reports[-1]["packets"] > reports[0]["packets"]
    assert not any(report["samples"] for report in reports)


def test_a_terminal_gets_one_line_that_is_redrawn(lab):
    with Terminal(lab.daemon, "backend", "drain", "echo", ONE, "--wait=2s") as terminal:
        with talking(lab):
            wait_for(lambda: terminal.read().count(lab.connection.source.encode()) >= 2, "progress")
        assert terminal.finish() == 0
    progress = terminal.seen.split(b"no packet for 2s\r\n")[1]
    assert progress.startswith(b"\rquiet for ") and b"\n" not in progress
    assert CLIENT[4].encode() in progress


def test_the_timeout_holds_while_the_daemon_is_stuck(lab):
    process = start_drain(lab, "--wait=2s", "--timeout=3s")
    lab.daemon.process.send_signal(signal.SIGSTOP)
    try:
        assert process.wait(25) == 1
    finally:
        lab.daemon.process.send_signal(signal.SIGCONT)
    assert "timed out after 3s" in process.log()


def test_what_ends_a_wait_early(lab):
    with talking(lab):
        interrupted, orphaned = start_drain(lab, "--wait"), start_drain(lab, "--wait")
        interrupted.wait_until(lambda: "1 flow" in interrupted.log(), "progress")
        assert interrupted.stop(signal.SIGINT) == -signal.SIGINT
        lab.daemon.kill()
        assert orphaned.wait(60) == 1
    assert "stopped waiting: " in orphaned.log()

    lab.daemon.start()
    with strays(lab):
        deleted = start_drain(lab, "--wait=2s")
        lab.daemon.delete_backend("echo", ONE)
        assert deleted.wait(60) == 0


@contextmanager
def scripted_daemon(path, counts=(), reports=None):
    """Answers like shuntd. Without `reports` it lacks the stream, as release 0.1 does."""
    class Handler(http.server.BaseHTTPRequestHandler):
        def answer(self, status, *lines):
            self.send_response_only(status)
            self.end_headers()
            self.wfile.write("".join(json.dumps(line) + "\n" for line in lines).encode())

        def do_PATCH(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            self.answer(200, {"changes": ["drained"], "warnings": ["it was the last backend"]})

        def do_GET(self):
            if self.path.endswith("/packets") and reports:
                self.answer(200, *reports)
            elif self.path.endswith("/packets") or not counts:
                self.answer(404, {"error": "there is no such thing here"})
            else:
                packets = counts.pop(0) if len(counts) > 1 else counts[0]
                backend = {"address": ONE, "state": "draining", "packets": packets}
                self.answer(200, {"services": [{"backends": [backend]}]})

    with socketserver.UnixStreamServer(str(path), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield ["--socket", path, "backend", "drain", "echo", ONE, "--ignore-strays"]
        server.shutdown()


def test_without_the_stream_every_packet_is_waited_for(tmp_path):
    counts = list(range(8))
    with scripted_daemon(tmp_path / "s", counts) as arguments:
        result = shunt(*arguments, "--wait=300ms", stderr=subprocess.STDOUT)
    assert (result.returncode, counts) == (0, [7])
    assert re.match("drained\nshunt: warning: it was the last backend\nwaiting until .*\n"
                    "shunt: warning: strays are waited for too", result.stdout)


@pytest.mark.parametrize("events, needed", [
    ({}, 11),
    ({5: "a", 9: "b"}, 11),
    ({5: "a", 9: "a"}, 20),
    ({5: None}, 16),
    ({5: None, 12: "a"}, 23),
    ({5: None, 12: "a", 20: "b"}, 23),
])
def test_the_second_at_which_a_wait_of_ten_ends(tmp_path, events, needed):
    """Each event is a packet at that second: of the named flow, or one that was not sampled."""
    reports = [{"clock_ms": 1000 * (second + 1), "state": "draining",
                "packets": sum(at <= second for at in events),
                "samples": [{"source": events[second]}] if events.get(second) else []}
               for second in range(needed + 1)]
    for name, script, status in ("short", reports[:-1], 1), ("enough", reports, 0):
        with scripted_daemon(tmp_path / name, reports=script) as arguments:
            assert shunt(*arguments, "--wait=10s").returncode == status
