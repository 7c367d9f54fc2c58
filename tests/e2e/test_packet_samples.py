"""GET /v1/services/NAME/backends/ADDR/packets, with real frames."""
import http.client
import json
import socket
from contextlib import ExitStack, contextmanager

import pytest

from lab import ECHO_PORT, VIP, UdpFlow, endpoint, wait_for


@pytest.fixture
def lab(make_lab):
    return make_lab(2, servers=["echo"])


@contextmanager
def stream(daemon, backend):
    connection = http.client.HTTPConnection("shunt")
    with socket.socket(socket.AF_UNIX) as connection.sock:
        connection.sock.settimeout(60)
        connection.sock.connect(str(daemon.socket_path))
        connection.request("GET", f"/v1/services/echo/backends/{backend}/packets")
        with connection.getresponse() as response:
            yield response


def samples_until(response, packets):
    samples = []
    for _ in range(600):
        report = json.loads(response.readline())
        samples += report["samples"]
        if report["packets"] == packets:
            return samples + json.loads(response.readline())["samples"]
    pytest.fail(f"the count did not reach {packets}")


@pytest.mark.parametrize("family", [4, 6])
def test_each_stream_gets_every_packet_of_its_own_backend(lab, family):
    daemon = lab.daemon.start(lab.config(echo=lab.echo_service("udp", family)))
    with UdpFlow(lab.client, VIP[family]) as flow:
        drained, other = sorted(lab.backends, key=lambda each: each.name != flow.ask())
        address = drained.address[family]
        daemon.set_backend("echo", address, drain=True)
        with stream(daemon, address) as one, stream(daemon, address) as two, \
                stream(daemon, other.address[family]) as idle:
            first = json.loads(one.readline())
            assert (first["state"], first["packets"], first["samples"]) == ("draining", 2, [])
            for _ in range(5):
                flow.ask(b"12345")
            sample = {"source": flow.source, "destination": endpoint(VIP[family], ECHO_PORT),
                      "length": {4: 33, 6: 53}[family]}
            assert samples_until(one, 7) == samples_until(two, 7) == [sample] * 5

            daemon.delete_backend("echo", other.address[family])
            reports = [json.loads(line) for line in idle]
            assert {(each["state"], each["packets"], len(each["samples"]))
                    for each in reports} == {("up", 0, 0)}
            assert daemon.stop() == 0


def test_refusals(lab):
    daemon = lab.daemon.start(lab.config(echo=lab.echo_service()))
    for path, cause in [("nope/backends/192.0.2.11", "no service 'nope'"),
                        ("echo/backends/192.0.2.99", "no backend '192.0.2.99'")]:
        status, body = daemon.request("GET", f"/v1/services/{path}/packets")
        assert status == 404 and cause in body["error"]

    def status_of_one_more():
        with stream(daemon, "192.0.2.11") as response:
            return response.status

    with ExitStack() as stack:
        assert {stack.enter_context(stream(daemon, "192.0.2.11")).status
                for _ in range(64)} == {200}
        assert status_of_one_more() == 503
    wait_for(lambda: status_of_one_more() == 200, "room for a stream")
