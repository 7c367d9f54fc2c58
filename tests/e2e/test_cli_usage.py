"""The command line with no daemon, or with something else in its place."""
import json
import re
import socket
import subprocess
import threading

import pytest

from cli_support import SHUNT, commands, complete, shunt
from paths import ROOT

CONFIG = """interfaces: [eth0]
services:
  web: {address: 198.51.100.1, port: 80, protocol: tcp, backends: [192.0.2.11, 192.0.2.12]}
"""


@pytest.fixture(scope="module")
def helps():
    return commands()


def test_every_command_has_help_that_fits_a_terminal(helps):
    assert {("status",), ("backend", "drain"), ("hash", "plan"), ("host", "up")} < set(helps)
    for path, text in helps.items():
        assert text.startswith("Usage: shunt " + " ".join(path))
        assert max(map(len, text.splitlines())) <= 80, path
    assert shunt("help", "backend", "add").stdout == helps["backend", "add"]


def test_the_man_page_has_every_command_and_option(helps):
    page = (ROOT / "docs/man/shunt.8").read_text().replace("\\-", "-")
    for path, text in helps.items():
        assert "shunt " + " ".join(path) in page
        for option in re.findall(r"^  (--[a-z-]+)", text, re.M):
            assert re.search(option + "(?![a-z-])", page), (path, option)


def test_version():
    version = re.search(r"^VERSION := (.*)", (ROOT / "Makefile").read_text(), re.M)[1]
    assert shunt("--version").stdout == f"shunt {version}\n"
    assert json.loads(shunt("--version", "--json").stdout) == {"version": version}


@pytest.mark.parametrize("line, cause", [
    ("frobnicate", "'frobnicate' is not a command"),
    ("--frob", "'--frob' is not an option"),
    ("status --socket", "--socket needs a value"),
    ("backend", "Usage: shunt backend"),
    ("backend add web", "needs SERVICE ADDR"),
    ("backend add web 192.0.2.1 7", "'7' is one word too many"),
    ("backend add web 192.0.2.1 --weight", "--weight needs a value"),
    ("backend add web 192.0.2.1 --weight 65536", "from 0 to 65535"),
    ("backend add web 192.0.2.1 --weight -1", "from 0 to 65535"),
    ("backend add web 192.0.2.1 --weight 2x", "not '2x'"),
    ("backend add web 192.0.2.1 --name \udcff", "not UTF-8"),
    ("backend set web 192.0.2.1", "give --weight"),
    ("backend drain web 192.0.2.1 --wait=soon", "--wait: "),
    ("backend drain web 192.0.2.1 --timeout 1m", "need --wait"),
    ("backend drain web 192.0.2.1 --ignore-strays", "need --wait"),
    ("backend drain web 192.0.2.1 --wait --timeout 0", "above 0"),
    ("backend drain web 192.0.2.1 --wait --timeout never", "--timeout: "),
    ("apply x --force=yes", "--force takes no value"),
    ("apply x -f", "'-f' is not an option"),
    ("service add web 198.51.100.1:80", "ADDR:PORT/PROTO"),
    ("service add web 198.51.100.1:80/sctp", "tcp or udp"),
    ("service add web 198.51.100.1:80/tcp --health-path /", "need --health"),
    ("which 2001:db8::7:5 198.51.100.1:80/tcp", "[2001:db8::1]:80"),
    ("top --interval 1ms", "at least 100ms"),
    ("trace host 192.0.2.1", "not a filter"),
    ("trace client", "'client' needs a value"),
    ("trace client nobody", "not an IPv4 or IPv6 address"),
    ("trace port 65536", "not a port"),
    ("trace port 1 port 2", "only once"),
    ("trace --rate 10001", "from 1 to 10000"),
    ("\x1b[2J", "'?[2J'"),
])
def test_wrong_usage(line, cause):
    result = shunt("--json", *line.split(" "))
    assert (result.returncode, result.stdout) == (2, "")
    assert cause in result.stderr
    assert "--help" in result.stderr


def test_no_daemon_gives_cause_and_cure(tmp_path):
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind(str(tmp_path / "dead"))
    for arguments, cause in [
        ([], "no socket /nonexistent/shunt.sock; start it"),
        (["--json", "top"], "no socket /nonexistent/shunt.sock"),
        (["config", f"--socket={tmp_path}/dead"], "nothing listens"),
        (["--socket", "/nonexistent/" + "x" * 200, "detach"], "too long for a socket"),
    ]:
        result = shunt(*arguments)
        assert (result.returncode, result.stdout) == (1, "")
        assert cause in result.stderr


@pytest.mark.parametrize("answer, cause", [
    (b"", "whether the change was made"),
    (b"HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\n{}", "broke off"),
    (b"SSH-2.0-OpenSSH\r\n", "broke off"),
    (b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nhi", "did not answer with JSON"),
    (b"HTTP/1.1 502 No\r\nContent-Length: 2\r\n\r\nhi", "HTTP status 502"),
    (b'HTTP/1.1 400 No\r\nContent-Length: 23\r\n\r\n{"error": "a\\u001b[2J"}', "a?[2J"),
])
def test_a_bad_answer_is_a_failure(tmp_path, answer, cause):
    def serve():
        with server.accept()[0] as client:
            client.recv(65536)
            client.sendall(answer)

    with socket.socket(socket.AF_UNIX) as server:
        server.bind(str(tmp_path / "s"))
        server.listen()
        threading.Thread(target=serve, daemon=True).start()
        result = shunt("--socket", tmp_path / "s", "node", "drain")
    assert (result.returncode, result.stdout) == (1, "")
    assert cause in result.stderr


def test_a_full_backlog_is_waited_out(tmp_path):
    path = str(tmp_path / "s")
    with socket.socket(socket.AF_UNIX) as server, socket.socket(socket.AF_UNIX) as earlier:
        server.bind(path)
        server.listen(0)
        server.settimeout(60)
        earlier.connect(path)
        with subprocess.Popen([SHUNT, "--socket", path, "--json", "detach"], text=True,
                              stdout=subprocess.PIPE) as process:
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.5)
            server.accept()[0].close()
            with server.accept()[0] as client:
                assert client.recv(65536).startswith(b"POST /v1/detach ")
                client.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n{}")
            assert (process.communicate(timeout=60)[0], process.returncode) == ("{}\n", 0)


def test_check(tmp_path):
    path = tmp_path / "a.yaml"
    path.write_text(CONFIG)
    assert shunt("check", path).stdout == f"{path}: ok, 1 service and 2 backends\n"
    assert json.loads(shunt("check", "-", "--json", input=CONFIG + "#" * 300000).stdout) == {
        "ok": True, "services": 1, "backends": 2}

    result = shunt("check", "-", input=CONFIG.replace("port", "prot"))
    assert (result.returncode, result.stdout) == (1, "")
    assert "stdin:3" in result.stderr
    assert "No such file" in shunt("check", tmp_path / "absent").stderr
    with open("/dev/zero") as endless:
        assert "32 MiB" in shunt("check", "-", stdin=endless).stderr


def test_stdin_may_be_a_socket_as_under_ssh():
    ours, theirs = socket.socketpair()
    with ours, theirs:
        ours.sendall(CONFIG.encode())
        ours.shutdown(socket.SHUT_WR)
        assert shunt("check", "-", stdin=theirs).returncode == 0


@pytest.mark.parametrize("line", ["--version", "--help", "apply --help", "check -"])
def test_a_failed_write_is_a_failure(line):
    with open("/dev/full", "w") as full:
        result = shunt(*line.split(), input=CONFIG, stdout=full)
    assert result.returncode == 1
    assert "No space left" in result.stderr


@pytest.mark.parametrize("line, words", [
    ("shunt st", "stage status"),
    ("shunt --socket /nonexistent/x --json ba", "backend"),
    ("shunt backend ", "add del drain enable set"),
    ("shunt backend drain web 192.0.2.1 --",
     "--help --ignore-strays --json --socket --timeout --wait"),
    ("shunt service add web --forward g", "gre gue"),
    ("shunt hash lookup --algorithm m", "maglev maglev-lockstep modulo"),
    ("shunt host up --h", "--help --hops"),
    ("shunt trace --count 5 d", "drops"),
    ("shunt trace --count ", ""),
    ("shunt status ", ""),
    ("shunt frobnicate ", ""),
])
def test_completion(line, words):
    assert complete(line) == words.split()
