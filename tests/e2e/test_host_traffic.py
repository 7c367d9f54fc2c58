"""The backend program under real traffic from a balancer."""
import json
import random

import pytest

from lab import BALANCER, HTTP_PORT, LAN, VIP, Connection, Daemon, curl, wait_for


@pytest.mark.parametrize("outer, inner", [(4, 4), (4, 6), (6, 4), (6, 6)])
def test_segments_that_gro_merged_arrive_intact(make_lab, outer, inner):
    lab = make_lab(1, servers=["nginx"])
    [backend] = lab.backends
    backend.offload("eth0", gro=True)
    # GRO merges only what comes in one batch. With these it waits 0.2 ms for more.
    backend.run("sh", "-ec", "cd /sys/class/net/eth0; echo 200000 >gro_flush_timeout; "
                "echo 10 >napi_defer_hard_irqs")
    upload = lab.client.directory / "upload"
    upload.write_bytes(random.Random(1).randbytes(2 << 20))
    lab.daemon.start(lab.config())

    def counts():
        status = json.loads(backend.shunt_host("--json").stdout)
        assert not any(status["drops"].values())
        return (status["packets"]["decapsulated"],
                lab.daemon.backends("web")[backend.address[outer]]["packets"])

    for mode in "ipip", "gre", "gue":
        lab.daemon.apply(lab.config(web=lab.service(inner, outer=outer, forward=mode)))
        before = counts()
        curl(lab.client, VIP[inner], f"/files/{mode}", "-T", upload)
        assert (backend.files / mode).read_bytes() == upload.read_bytes()
        unwrapped, sent = (now - then for now, then in zip(counts(), before))
        # The kernel merges no UDP that lacks both a checksum and a socket.
        assert mode == "gue" or unwrapped < sent / 2


def test_a_port_that_is_used_again_gets_past_a_backend_in_time_wait(make_lab):
    lab = make_lab(2)
    first, second = lab.backends
    for backend in lab.backends:
        backend.shunt_host("up", VIP[4], "--hops", LAN[4])

    def send_all_to(owner):
        backends = [{"address": each.address[4], "drain": each is not owner}
                    for each in lab.backends]
        service = lab.service(forward="gue", second_chance=True, idle_timeout="1s")
        lab.daemon.apply(lab.config(web={**service, "backends": backends}))
        wait_for(lambda: not lab.daemon.service("web")["handover_slots"], "the slots to settle")

    def ask(connection):
        """The server closes first, and so is left in TIME_WAIT."""
        connection.socket.sendall(b"GET / HTTP/1.0\r\n\r\n")
        with connection, connection.socket.makefile() as answer:
            return answer.read().split()[-1]

    def connect():
        return Connection(lab.client, VIP[4], HTTP_PORT, source_port=40000)

    def closed():
        return not lab.client.run("ss", "-Htn", "state", "all").stdout

    lab.daemon.start(lab.config())
    send_all_to(first)
    assert ask(connect()) == first.name
    wait_for(closed, "the first connection to close")
    send_all_to(second)
    connection = connect()
    send_all_to(first)
    assert first.run("ss", "-Htn", "state", "time-wait").stdout
    assert ask(connection) == second.name
    wait_for(closed, "the second connection to close")


def test_a_balancer_is_a_backend_of_itself_and_of_another(make_lab):
    lab = make_lab(1, servers=["echo"])
    [both] = lab.backends
    own = Daemon(both)
    lab.router.offload(both.name, gro=True)
    for daemon in lab.daemon, own:
        daemon.start(lab.config(echo=lab.echo_service(forward="gue")))
    for gateway, daemon in (BALANCER[4], lab.daemon), (both.address[4], own):
        lab.router.ip(f"route replace {VIP[4]} via {gateway}")
        with Connection(lab.client, VIP[4]) as connection:
            assert connection.ask() == both.name
        assert daemon.backends("echo")[both.address[4]]["packets"] > 0
    assert both.shunt_host("check").stdout == "all clear\n"
