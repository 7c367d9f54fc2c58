"""A backend that fails gets no new flows, and keeps its open ones for the service's fail-grace."""
import time
from itertools import count

import pytest

from lab import VIP, Hold, Numbered, UdpFlow, wait_for
from lab.faults import QUICK_CHECK, failing_checks

FLOWS = 150


def start(make_lab, *protocols, **keys):
    """A service for each protocol, named after it. The first backend is the one to fail."""
    lab = make_lab(3)
    lab.daemon.start(lab.config(**{protocol: lab.echo_service(protocol, health=QUICK_CHECK, **keys)
                                   for protocol in protocols}))
    for protocol in protocols:
        lab.daemon.wait_for_state(protocol, "up")
    return lab, lab.backends[0]


def busy_connections(lab):
    return Hold(lab.client, VIP[4], FLOWS, busy=1, rate=0, churn=0)


def busy_flows(lab):
    return Numbered(lab.client, VIP[4], flows=FLOWS, rate=1000)


def wait_for_slots(lab, service, backend, wanted):
    wait_for(lambda: bool(lab.daemon.backends(service)[backend.address[4]]["slots"]) == wanted,
             f"{backend.name} to have {'some' if wanted else 'no'} slots")


def new_connections_reach(lab):
    with busy_connections(lab) as hold:
        report = hold.check()
    assert report.intact, report
    return set(report.open)


def datagrams_reach(udp):
    """The backends that answer the next datagram of each flow."""
    mark = udp.report().sent
    return {name for name, number in udp.wait_for_more(FLOWS).last.items() if number >= mark}


def crash(daemon):
    daemon.kill()
    daemon.start()


@pytest.mark.parametrize("restarts", [False, True], ids=["running", "restarted"])
def test_open_flows_survive_a_failure_that_is_shorter_than_the_grace(make_lab, restarts):
    lab, victim = start(make_lab, "tcp", "udp", fail_grace="5m")
    with busy_connections(lab) as old, busy_flows(lab) as udp:
        before = old.check().open
        assert victim.name in before
        with failing_checks(lab, victim):
            for service in "tcp", "udp":
                wait_for_slots(lab, service, victim, False)
            with busy_connections(lab) as interim:
                assert set(interim.check().open) == lab.names - {victim.name}
                if restarts:
                    lab.daemon.restart()
                    crash(lab.daemon)
                assert new_connections_reach(lab) == lab.names - {victim.name}
                assert old.check().open == before
                assert datagrams_reach(udp) == lab.names

                victim.set_healthy(True)
                for service in "tcp", "udp":
                    wait_for_slots(lab, service, victim, True)
                assert new_connections_reach(lab) == lab.names
                assert interim.check().intact
        assert old.check().open == before
        report = udp.wait_for_more(FLOWS)
        assert (report.lost, report.moves) == (0, 0)


@pytest.mark.parametrize("restarts", [False, True], ids=["running", "restarted"])
def test_open_flows_move_when_the_grace_is_over(make_lab, restarts):
    grace = 4
    lab, victim = start(make_lab, "tcp", "udp", fail_grace=f"{grace}s")
    with busy_connections(lab) as hold, busy_flows(lab) as udp:
        doomed = hold.check().open[victim.name]
        began = time.monotonic()
        with failing_checks(lab, victim):
            wait_for_slots(lab, "tcp", victim, False)
            if restarts:
                crash(lab.daemon)
            wait_for(lambda: hold.report().broken or udp.report().moves, "a first flow to move")
            # A slow machine can only make this longer.
            assert time.monotonic() - began >= grace
            wait_for(lambda: victim.name not in hold.check().open, "all connections to move")
            wait_for(lambda: victim.name not in datagrams_reach(udp), "all UDP flows to move")
            assert hold.check().broken == {victim.name: doomed}


def test_with_no_grace_they_move_promptly(make_lab):
    lab, victim = start(make_lab, "tcp")
    with busy_connections(lab) as hold:
        doomed = hold.check().open[victim.name]
        with failing_checks(lab, victim):
            wait_for_slots(lab, "tcp", victim, False)
            # Far less than the half minute that a fault of most backends would earn it.
            wait_for(lambda: victim.name not in hold.check().open, "its connections to move", 10)
            assert hold.check().broken == {victim.name: doomed}


def test_after_all_have_failed_udp_goes_to_the_first_one_back_and_tcp_stays(make_lab):
    lab, first_back = start(make_lab, "tcp", "udp")
    with busy_connections(lab) as hold, busy_flows(lab) as udp:
        before = hold.check().open
        with failing_checks(lab):
            for service in "tcp", "udp":
                lab.daemon.wait_for_state(service, "down")
            first_back.set_healthy(True)
            for backend in lab.backends[1:]:
                wait_for_slots(lab, "tcp", backend, False)
            wait_for(lambda: datagrams_reach(udp) == {first_back.name}, "UDP flows to move", 10)
            assert new_connections_reach(lab) == {first_back.name}
            assert hold.check().open == before


def test_entries_of_dropped_flows_expire_while_all_are_down(make_lab):
    lab, _ = start(make_lab, "udp", when_all_down="drop", fail_grace="1m", idle_timeout="1s")
    ports = count(10000)

    def entries_after_a_new_flow():
        with UdpFlow(lab.client, VIP[4], source_port=next(ports)) as flow:
            flow.socket.send(b"hello")
        return lab.daemon.status()["flows"]["used"]

    with failing_checks(lab):
        wait_for(lambda: entries_after_a_new_flow() and lab.daemon.service("udp")["all_down"],
                 "all to be down")
        wait_for(entries_after_a_new_flow, "the dropped flows' entries")
        most = 0

        def have_expired():
            nonlocal most
            most = max(most, used := entries_after_a_new_flow())
            return used < most

        wait_for(have_expired, "entries to expire, though more flows keep coming")
