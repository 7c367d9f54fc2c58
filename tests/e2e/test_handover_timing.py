"""A handover lasts as long as flows need it and no longer, however late or busy the daemon is."""
import socket
import threading
import time
from contextlib import contextmanager

import pytest

from lab import VIP, Hold, Numbered, wait_for
from lab.faults import paused
from lab.kernel import inner_map_ids

IDLE_TIMEOUT = 3
SHORT_IDLE = {"idle_timeout": f"{IDLE_TIMEOUT}s"}
FLOWS = 300


def outlast_the_idle_timeout():
    time.sleep(IDLE_TIMEOUT + 1)


@pytest.mark.parametrize("restarts", [False, True], ids=["running", "restarted"])
def test_a_service_that_was_idle_still_hands_over(make_lab, restarts):
    """So it is with a pool of database connections."""
    lab = make_lab(5, servers=["echo"])
    lab.daemon.start(lab.config(echo=lab.echo_service(**SHORT_IDLE)))
    with Hold(lab.client, VIP[4], FLOWS, busy=0, rate=0) as hold:
        if restarts:
            lab.daemon.restart()
        outlast_the_idle_timeout()
        lab.daemon.add_backend("echo", lab.backends[4].address[4])
        report = hold.check()
    assert report.intact, report


def test_a_pause_in_mid_build_does_not_use_the_handover_up(make_lab):
    lab = make_lab(3, servers=["echo"])

    def config(members):
        """Tables this large take long enough to build that the signal comes in time."""
        return lab.config(**{protocol: lab.echo_service(protocol, members=members,
                                                        table_size=5000011, **SHORT_IDLE)
                             for protocol in ("tcp", "udp")})

    lab.daemon.start(config(2))
    # Each flow speaks once a second: a packet right after the swap would hide an early end.
    with (Hold(lab.client, VIP[4], FLOWS, busy=1, interval=1, rate=0, churn=0) as hold,
          Numbered(lab.client, VIP[4], flows=FLOWS, rate=FLOWS) as udp):
        tables = inner_map_ids(lab.balancer)
        with lab.daemon.send("PUT", "/v1/config", config(3)) as request:
            lab.daemon.wait_for_work(0.05)
            with paused(lab):
                assert inner_map_ids(lab.balancer) == tables, "the pause came after the build"
                outlast_the_idle_timeout()
            assert request.answer()[0] == 200
        moves, report = udp.wait_for_more(2 * FLOWS).moves, hold.check()
    assert (moves, report.broken) == (0, {})


@pytest.mark.parametrize("turned_on", [True, False], ids=["on", "off"])
def test_turning_max_load_moves_no_live_udp_flow(make_lab, turned_on):
    """All flows hash to one backend, so the bound would have most of them elsewhere."""
    lab = make_lab(4, servers=["echo"])

    def config(bounded):
        bound = {"max_load": 1.25} if bounded else {}
        return lab.config(echo=lab.echo_service("udp", hash="source", **SHORT_IDLE, **bound))

    def flows():
        return Numbered(lab.client, VIP[4], flows=FLOWS, rate=1000)

    def new_flows_follow_the_change():
        with flows() as new:
            return (len(new.report().answered) > 1) == turned_on

    lab.daemon.start(config(not turned_on))
    with flows() as udp:
        assert (len(udp.report().answered) == 1) == turned_on
        lab.daemon.apply(config(turned_on))
        outlast_the_idle_timeout()
        wait_for(new_flows_follow_the_change, "new flows to follow the change")
        report = udp.wait_for_more(FLOWS)
    assert (report.lost, report.moves) == (0, 0)


@contextmanager
def kept_alive(send):
    """Calls send() twice a second, for a `with` block or at most five minutes."""
    done = threading.Event()

    def repeat():
        for _ in range(600):
            send()
            if done.wait(0.5):
                return

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def test_1500_services_in_handover_all_settle(make_lab):
    """Live flows keep all but the last few in handover, so those have many ahead of them."""
    lab = make_lab(2, servers=())
    ports = range(10000, 11500)
    busy, quiet = ports[:-20], ports[-20:]

    def config(backend):
        backends = [{"address": each.address[4], "drain": each is not backend}
                    for each in lab.backends]
        return lab.config(**{
            f"port{port}": {**lab.service(4, port, "udp", table_size=4099, **SHORT_IDLE),
                            "backends": backends} for port in ports})

    def in_handover():
        return {service["port"] for service in lab.daemon.status()["services"]
                if service["handover_slots"]}

    def wait_until_only(wanted):
        deadline = time.monotonic() + 30
        while (found := in_handover()) - set(wanted) and time.monotonic() < deadline:
            time.sleep(0.5)
        assert sorted(found ^ set(wanted)) == []

    lab.daemon.start(config(lab.backends[0]))
    with lab.client.socket(kind=socket.SOCK_DGRAM) as client:
        def send(ports):
            for port in ports:
                client.sendto(b"hello", (VIP[4], port))

        send(busy)
        with kept_alive(lambda: send(busy)):
            with kept_alive(lambda: send(quiet)):
                lab.daemon.apply(config(lab.backends[1]))
                assert in_handover() == set(ports)
            wait_until_only(busy)
    wait_until_only([])
