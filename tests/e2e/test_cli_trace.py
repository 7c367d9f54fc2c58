"""`shunt trace`, with tcpdump as the independent reader of its pcap files."""
import json
import re
import signal
import subprocess

import pytest

from cli_support import spawn_shunt
from lab import CLIENT, ECHO_PORT, VIP, Lab, UdpFlow, wait_for
from lab_fixtures import watched

OTHER_CLIENT = "198.18.0.9"
ONE, TWO = "192.0.2.11", "2001:db8:2::12"
# Each is a source, its port, and a VIP and port that have one backend or none.
FLOWS = [(CLIENT[4], 20001, VIP[4], ECHO_PORT), (OTHER_CLIENT, 20002, VIP[4], ECHO_PORT),
         (CLIENT[6], 20003, VIP[6], ECHO_PORT), (CLIENT[4], 20004, VIP[4], 9)]


@pytest.fixture(scope="module")
def lab():
    with watched(Lab, 2, servers=["echo"]) as lab:
        lab.daemon.start(lab.config(
            four=lab.service(4, ECHO_PORT, "udp", backends=lab.backends[:1], forward="ipip"),
            six=lab.service(6, ECHO_PORT, "udp", backends=lab.backends[1:]),
            empty=lab.service(4, 9, "udp", backends=[])))
        yield lab


def trace(lab, output, *arguments):
    with open(output, "w") as stdout:
        process = spawn_shunt(lab.daemon, "trace", *arguments, stdout=stdout)
    process.wait_until(lambda: "listening" in process.log(), "the trace to start")
    return process


def send(lab, source, source_port, vip, port, data=b"hello"):
    with UdpFlow(lab.client, vip, port, source=source, source_port=source_port) as flow:
        if port == ECHO_PORT:
            flow.ask(data)
        else:
            flow.socket.send(data)


@pytest.mark.parametrize("words, ports", [
    ("", [20001, 20002, 20003, 20004]),
    ("service six", [20003]),
    (f"client {OTHER_CLIENT}", [20002]),
    (f"client {CLIENT[6].upper()}", [20003]),
    ("port 20002", [20002]),
    (f"backend {ONE}", [20001, 20002]),
    ("drops", [20004]),
    (f"service four client {CLIENT[4]}", [20001]),
])
def test_filters(lab, tmp_path, words, ports):
    """Every flow is sent twice, so one that should not match shows up before the count is full."""
    process = trace(lab, tmp_path / "out", "--json", "--rate", 10000, "--count", 2 * len(ports),
                    *words.split())
    for flow in FLOWS * 2:
        send(lab, *flow)
    assert process.wait(60) == 0
    decisions = map(json.loads, (tmp_path / "out").read_text().splitlines())
    assert sorted(int(each["source"].split(":")[-1]) for each in decisions) == sorted(ports * 2)


def test_lines_and_pcap_are_complete_after_ctrl_c(lab, tmp_path):
    text, pcap = tmp_path / "out", tmp_path / "pcap"
    pcap.write_bytes(b"an older and longer capture" * 100)
    process = trace(lab, text, "--write", pcap)
    assert "trace" in lab.daemon.cli("trace", "--write", pcap, check=False).stderr
    send(lab, *FLOWS[2], b"x" * 1000)
    send(lab, *FLOWS[3])
    wait_for(lambda: text.read_text().count("\n") == 2, "two lines")
    assert process.stop(signal.SIGINT) == 0
    assert "2 packets" in process.log()

    slot = lab.daemon.json("which", f"[{CLIENT[6]}]:20003", f"[{VIP[6]}]:7/udp")["slot"]
    dropped, forwarded = sorted(line.split(" ", 1)[1] for line in text.read_text().splitlines())
    assert forwarded == (f"udp [{CLIENT[6]}]:20003 > [{VIP[6]}]:7 six slot {slot} > {TWO} settled")
    assert re.fullmatch(f"udp {CLIENT[4]}:20004 > {VIP[4]}:9 empty.* drop: no_backend", dropped)

    with open(pcap) as stdin:
        read = subprocess.run(["tcpdump", "-enr", "-"], stdin=stdin, capture_output=True, text=True,
                              check=True).stdout
    assert f"length 1062: {CLIENT[6]}.20003 > {VIP[6]}.7: UDP, length 1000" in read
    assert f"length 47: {CLIENT[4]}.20004 > {VIP[4]}.9: UDP, length 5" in read
    assert sorted(line[:12] for line in read.splitlines()) == sorted(
        line[:12] for line in text.read_text().splitlines())


def test_a_pcap_on_stdout_has_nothing_else_in_it(lab, tmp_path):
    process = trace(lab, tmp_path / "out", "--write", "-", "--count", 1)
    send(lab, *FLOWS[0])
    assert process.wait(60) == 0
    assert (tmp_path / "out").stat().st_size == 24 + 16 + 47


def test_it_ends_by_itself(lab):
    result = lab.daemon.cli("trace", "--seconds", 1)
    assert (result.stdout, result.stderr.splitlines()[-1]) == ("", "0 packets")


@pytest.mark.parametrize("path", ["/dev/full", "/nonexistent/pcap"])
def test_a_pcap_that_cannot_be_written_is_a_failure(lab, path):
    result = lab.daemon.cli("trace", "--write", path, check=False)
    assert result.returncode == 1
    assert f"cannot write {path}: No " in result.stderr
