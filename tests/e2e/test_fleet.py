"""Three balancers behind a router with ECMP and BIRD. scripts/lab/fleet.py draws the lab."""
import socket
from contextlib import ExitStack

import pytest

from lab import ECHO_PORT, Connection, wait_for
from lab.fleet import ANNOUNCE, CONNECTIONS, TABLE, Fleet, vip
from lab.traffic import Hold
from lab_fixtures import watched

MODES = {"l2": vip(4, 1), "ipip": vip(6, 2), "gre": vip(4, 3), "gue": vip(6, 4)}
CHECK = {"type": "tcp", "interval": "100ms", "timeout": "10s", "rise": 1, "fall": 1}
RTMGRP_IPV4_ROUTE, RTMGRP_IPV6_ROUTE = 0x40, 0x400


@pytest.fixture
def fleet():
    with watched(Fleet) as made:
        yield made


def two_families(fleet, **keys):
    return fleet.config(ANNOUNCE, v4=fleet.echo_service(family=4, members=3, **keys),
                        v6=fleet.service(6, ECHO_PORT, backends=fleet.backends[3:], **keys))


def packets(node):
    return [sum(backend["packets"] for backend in service["backends"])
            for service in node.daemon.status()["services"]]


def test_connections_survive_each_balancer_leaving_and_coming_back(fleet):
    fleet.start(fleet.config(ANNOUNCE, **{
        mode: {**fleet.echo_service(family=6 if ":" in address else 4, members=6, forward=mode),
               "address": address} for mode, address in MODES.items()}))
    with ExitStack() as stack:
        holds = {mode: stack.enter_context(Hold(fleet.client, address, CONNECTIONS, busy=0.01,
                                                rate=25, churn=100))
                 for mode, address in MODES.items()}

        def assert_served_by(nodes):
            fleet.wait_for_paths(nodes)
            before = {node: packets(node) for node in fleet.nodes}
            for mode, hold in holds.items():
                report = hold.check()
                assert report.intact and sum(report.open.values()) >= CONNECTIONS, (mode, report)
            for node in fleet.nodes:
                carried = [now - then for now, then in zip(packets(node), before[node])]
                assert min(carried) > CONNECTIONS / 4 if node in nodes else max(carried) < 100

        for node in fleet.nodes:
            node.daemon.cli("node", "drain")
            assert_served_by(fleet.others(node))
            node.daemon.cli("node", "enable")
            fleet.wait_for_paths(fleet.nodes)
            fleet.set_link(node, False)
            assert_served_by(fleet.others(node))
            fleet.set_link(node, True)
            assert_served_by(fleet.nodes)


def test_a_vip_is_withdrawn_while_all_its_backends_fail(fleet):
    fleet.start(two_families(fleet, forward="gue", health=CHECK))
    for family, other, backends in (4, 6, fleet.backends[:3]), (6, 4, fleet.backends[3:]):
        for backend in backends[1:]:
            backend.stop()
        for node in fleet.nodes:
            wait_for(lambda: [each["state"] for each in node.daemon.backends(f"v{family}").values()]
                     == ["up", "down", "down"], "two backends to be down")
            assert node.daemon.service(f"v{family}")["announced"]
        backends[0].stop()
        fleet.wait_for_paths([], [vip(family, 1)])
        assert fleet.paths(vip(other, 1)) == set(fleet.nodes)
        for backend in backends:
            backend.start(["echo"])
        fleet.wait_for_paths(fleet.nodes)
        with Connection(fleet.client, vip(family, 1)) as connection:
            assert connection.ask() in {backend.name for backend in backends}


def route_events(host):
    """A socket that hears of every change to the host's routes."""
    listener = host.socket(socket.AF_NETLINK, socket.SOCK_RAW, timeout=0)
    listener.bind((0, RTMGRP_IPV4_ROUTE | RTMGRP_IPV6_ROUTE))
    return listener


def heard_of_a_vip(listener):
    vips = [socket.inet_pton(socket.AF_INET, vip(4, 1)),
            socket.inet_pton(socket.AF_INET6, vip(6, 1))]
    try:
        while not any(address in message for message in [listener.recv(65536)] for address in vips):
            pass
    except BlockingIOError:
        return False
    return True


def test_routes_outlast_a_dead_or_restarted_daemon(fleet):
    fleet.start(two_families(fleet, forward="ipip", health=CHECK))
    node = fleet.nodes[0]
    with route_events(node.host) as events, Hold(fleet.client, vip(4, 1), 1000) as hold:
        for end in node.daemon.stop, node.daemon.kill:
            end()
            hold.wait_for_new(50)
            assert hold.check().intact
            node.daemon.start()
            wait_for(lambda: all(backend["health"] == "up" for name in ("v4", "v6")
                                 for backend in node.daemon.backends(name).values()))
        assert hold.check().intact and not heard_of_a_vip(events)
        assert fleet.paths(vip(4, 1)) == fleet.paths(vip(6, 1)) == set(fleet.nodes)

        node.daemon.cli("node", "drain")
        assert heard_of_a_vip(events)
        node.daemon.restart()
        assert not node.host.ip_json(f"route show table {TABLE}")
        node.daemon.cli("node", "enable")
        fleet.wait_for_paths(fleet.nodes)

        # What the guide says to do about a daemon that stays dead.
        node.daemon.kill()
        for family in "-4", "-6":
            node.host.run("ip", family, "route", "flush", "table", TABLE, "proto", 83)
        fleet.wait_for_paths(fleet.others(node))
        assert hold.check().intact


def test_digests_are_equal_just_when_the_balancers_agree(fleet):
    config = two_families(fleet, forward="gue")
    fleet.start(config)
    first, second, third = (node.daemon for node in fleet.nodes)

    def agreeing(name="v4"):
        digests = [daemon.service(name)["digest"] for daemon in (first, second, third)]
        return [digest == digests[0] for digest in digests[1:]]

    assert agreeing() == agreeing("v6") == [True, True]
    extra = [backend.address[4] for backend in fleet.backends[3:5]]
    for address in extra:
        first.add_backend("v4", address)
    assert agreeing() == [False, False] and agreeing("v6") == [True, True]
    for address in reversed(extra):
        second.add_backend("v4", address)
    assert agreeing() == [True, False]
    assert first.json("table", "v4") == second.json("table", "v4") != third.json("table", "v4")
    third.apply({**config, "hash-seed": "another"}, "force")
    assert agreeing("v6") == [True, False]
