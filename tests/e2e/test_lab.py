"""The lab itself: what the other tests take for granted."""
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from lab import ROOT, VIP, Connection, UdpFlow, curl, http_get, wait_for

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


def test_servers_name_their_backend_and_answer_from_the_address_asked(make_lab):
    lab = make_lab(2, host_up=False)
    backend = lab.backends[1]
    backend.configure("lo", *VIP.values())
    for family, source in (4, "198.18.3.4"), (6, "2001:db8:18::3:4"):
        lab.router.ip(f"route add {VIP[family]} via {backend.address[family]}")
        assert curl(lab.client, VIP[family]) == "backend2"
        assert http_get(lab.client, VIP[family], "/client", source=source).endswith(source)
        for kind in Connection, UdpFlow:
            with kind(lab.client, VIP[family]) as flow:
                assert flow.ask() == flow.ask(bytes(4000)) == "backend2"
    assert http_get(lab.client, backend.address[4], "/healthz") == "ok"
    backend.set_healthy(False)
    with pytest.raises(ConnectionError, match="503"):
        http_get(lab.client, backend.address[4], "/healthz")


@pytest.mark.usefixtures("network")
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL], ids=lambda how: how.name)
def test_nothing_outlives_the_process_that_made_it(how):
    with subprocess.Popen([sys.executable, "-c", DOOMED], cwd=ROOT / "scripts", text=True,
                          stdout=subprocess.PIPE) as owner:
        traces = [Path(word) for word in owner.stdout.readline().split()]
        assert [trace.exists() for trace in traces] == [True] * 3
        owner.send_signal(how)
    wait_for(lambda: not any(trace.exists() for trace in traces), "the clean-up")
