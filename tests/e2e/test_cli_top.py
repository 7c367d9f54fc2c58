"""`shunt top`, and colour, on a terminal and off it. Of the 400 backends, two exist."""
import json
import re
import signal
import termios

import pytest

from cli_support import Terminal, spawn_shunt
from lab import ECHO_PORT, VIP, Lab, UdpFlow
from lab_fixtures import watched

MANY = [f"2001:db8:ffff:ffff:ffff:ffff:ffff:{number:x}" for number in range(0x1001, 0x1001 + 398)]
LEAVE_SCREEN, SHOW_CURSOR = b"\x1b[?1049l", b"\x1b[?25h"


@pytest.fixture(scope="module")
def lab():
    with watched(Lab, 2, servers=["echo"]) as lab:
        many = lab.service(6, forward="gue") | {"backends": MANY}
        lab.balancer.ip(f"route add unreachable {MANY[0]}/120")
        lab.daemon.start(lab.config(echo=lab.service(4, ECHO_PORT, "udp"), many=many))
        lab.daemon.cli("backend", "drain", "many", MANY[200])
        yield lab


def under_traffic(lab, *arguments):
    """Returns the output, and the address of the one backend that got 128-byte packets."""
    process = spawn_shunt(lab.daemon, "top", "echo", "--interval=200ms", *arguments)
    with UdpFlow(lab.client, VIP[4]) as flow:
        for _ in range(1000000):
            name = flow.ask(b"x" * 100)
            if process.poll() is not None:
                break
    assert process.returncode == 0
    return process.log(), next(each.address[4] for each in lab.backends if each.name == name)


def test_rates_are_the_counters_over_time(lab):
    output, busy = under_traffic(lab, "--json", "--count", 2)
    first, second = ({backend["address"]: backend for backend in sample["services"][0]["backends"]}
                     for sample in map(json.loads, output.splitlines()))
    packets, rate = second[busy]["packets"] - first[busy]["packets"], second[busy]
    assert 0 < rate["packets_per_second"] <= packets / 0.199
    assert rate["bits_per_second"] == pytest.approx(rate["packets_per_second"] * 128 * 8, rel=0.1)
    assert [each["packets_per_second"] for each in second.values() if each is not rate] == [0]


def test_without_a_terminal_it_prints_one_plain_sample(lab):
    output, busy = under_traffic(lab)
    assert "\x1b" not in output and output.count("BACKEND") == 1
    bar = re.search(fr"^  {busy} +up +\S+ +\S+ +1 +100\.0% (.*)", output, re.M)[1]
    assert bar.index("|") == pytest.approx(len(bar) / 2, abs=1)
    assert re.search(r" up +0 +0 +1 +0\.0% +\|$", output, re.M)


@pytest.mark.parametrize("line", ["status", "top --interval=100ms", "doctor"])
def test_400_backends_with_the_longest_addresses_fit_80_columns(lab, line):
    lines = lab.daemon.cli(*line.split(), check=False).stdout.splitlines()
    assert [text for text in lines if len(text) > 80 and "$ " not in text] == []
    assert sum("ffff:1" in text for text in lines) >= (2 if line == "doctor" else 398)


def test_scrolling_sorting_and_resizing(lab):
    with Terminal(lab.daemon, "top") as terminal:
        terminal.expect("(1-18 of 402)")
        assert MANY[-1][-9:].encode() not in terminal.seen
        terminal.press(b"\x1b[6~\x1bOB")
        terminal.expect("(19-36 of 402)")
        terminal.press(b"G")
        terminal.expect(MANY[-1][-9:])
        terminal.resize(100, 40)
        terminal.expect("(369-402 of 402)")
        terminal.resize(3, 2)
        terminal.press(b"sjk b")
        terminal.resize(80, 24)
        terminal.expect("sort (busiest)")
        terminal.press(b"q")
        assert terminal.finish() == 0


@pytest.mark.parametrize("how", [b"q", b"\x03", signal.SIGTERM, signal.SIGHUP])
def test_the_terminal_is_restored(lab, how):
    with Terminal(lab.daemon, "top") as terminal:
        terminal.expect("BACKEND")
        assert termios.tcgetattr(terminal.slave) != terminal.modes
        if isinstance(how, bytes):
            terminal.press(how)
        else:
            terminal.process.send_signal(how)
        assert terminal.finish() == 0
        assert termios.tcgetattr(terminal.slave) == terminal.modes
        assert LEAVE_SCREEN in terminal.seen and SHOW_CURSOR in terminal.seen


@pytest.mark.parametrize("command, environment, coloured", [
    ("status", {}, True),
    ("status", {"NO_COLOR": "1"}, False),
    ("top", {"TERM": "dumb"}, False),
    ("top", {"TERM": "unheard-of", "NO_COLOR": "1"}, False),
])
def test_colour(lab, command, environment, coloured):
    options = ["--interval=100ms"] if command == "top" else []
    with Terminal(lab.daemon, command, "echo", *options, **environment) as terminal:
        assert terminal.finish() == 0
        assert b"192.0.2.11" in terminal.seen
        assert (b"\x1b[" in terminal.seen) == coloured


def test_it_outlives_a_restart_of_the_daemon(lab):
    with Terminal(lab.daemon, "top", "--interval=100ms") as terminal:
        terminal.expect("q: quit")
        lab.daemon.stop()
        terminal.expect("stale: ")
        lab.daemon.start()
        terminal.expect("q: quit")
        terminal.press(b"q")
        assert terminal.finish() == 0
