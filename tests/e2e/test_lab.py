"""The lab itself: what the other tests take for granted."""
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from lab import (CLIENTS, ROOT, VIP, Connection, Flood, Hold, Numbered, UdpFlow, addresses, curl,
                 http_get, wait_for)

DOOMED = """
import time
from lab import Network
with Network() as network:
    host = network.host("a")
    sleeper = host.spawn("sh", "-c", "echo ready; exec sleep 100")
    sleeper.wait_until(sleeper.log, "the shell")
    print(f"/run/netns/{host.namespace} {network.directory} /proc/{sleeper.pid}/ns/net", flush=True)
    time.sleep(100)
"""


def route(lab, backend):
    lab.router.ip(*(f"route replace {VIP[f]} via {backend.address[f]}" for f in (4, 6)))


@pytest.fixture
def lab(make_lab):
    """No balancer: the router sends the VIPs straight to backend2."""
    lab = make_lab(2, host_up=False)
    for backend in lab.backends:
        backend.configure("lo", *VIP.values())
    route(lab, lab.backends[1])
    return lab


def test_servers_name_their_backend_and_answer_from_the_address_asked(lab):
    backend = lab.backends[1]
    for family, source in (4, "198.18.3.4"), (6, "2001:db8:18::3:4"):
        assert curl(lab.client, VIP[family]) == "backend2"
        assert http_get(lab.client, VIP[family], "/client", source=source).endswith(source)
        for kind in Connection, UdpFlow:
            with kind(lab.client, VIP[family]) as flow:
                assert flow.ask() == flow.ask(bytes(4000)) == "backend2"
    assert http_get(lab.client, backend.address[4], "/healthz") == "ok"
    backend.set_healthy(False)
    with pytest.raises(ConnectionError, match="503"):
        http_get(lab.client, backend.address[4], "/healthz")


@pytest.mark.parametrize("family", [4, 6])
def test_hold_counts_every_connection_that_is_sent_astray(lab, family):
    with Hold(lab.client, VIP[family], 500, rate=0, sources=addresses(CLIENTS[family], 3)) as hold:
        report = hold.check()
        assert report.intact and report.open == {"backend2": 500}
        route(lab, lab.backends[0])
        wait_for(lambda: hold.report().broken, "the busy connections to break")
        assert hold.report().open["backend2"] >= 450
        assert hold.check().broken == {"backend2": 500}


def test_numbered_counts_moves_and_losses(lab):
    with Numbered(lab.client, VIP[6], flows=10, timeout=1) as udp:
        route(lab, lab.backends[0])
        mark = udp.report().sent
        report = udp.wait_for_more(10)
        assert report.moves == 10 and report.last["backend2"] < mark <= report.last["backend1"]
        lab.backends[0].stop()
        assert udp.wait_for_more(1).lost


@pytest.mark.parametrize("family", [4, 6])
def test_flood_leaves_half_open_connections(lab, family):
    with Flood(lab.client, VIP[family], 100) as flood:
        flood.wait()
    wait_for(lambda: lab.backends[1].run("ss", "-Htn", "state", "syn-recv").stdout.count("\n")
             == 100, "100 half-open connections")


@pytest.mark.usefixtures("network")
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL], ids=lambda how: how.name)
def test_nothing_outlives_the_process_that_made_it(how):
    with subprocess.Popen([sys.executable, "-c", DOOMED], cwd=ROOT / "scripts", text=True,
                          stdout=subprocess.PIPE) as owner:
        traces = [Path(word) for word in owner.stdout.readline().split()]
        assert [trace.exists() for trace in traces] == [True] * 3
        owner.send_signal(how)
        assert owner.wait(30) == -how
    wait_for(lambda: not any(trace.exists() for trace in traces), "the clean-up")
