"""Connections survive when a change gives their port to another service, as `port: any` allows."""
from contextlib import ExitStack

import pytest

from lab import BUILD, ECHO_PORT, VIP, Hold

OTHER_PORT = ECHO_PORT + 1
# Each config is the port of every service, by name. All services have the same backends.
CHANGES = {
    "add a port beside any": ({"rest": "any"}, {"rest": "any", "echo": ECHO_PORT}),
    "change a port to any": ({"echo": ECHO_PORT}, {"echo": "any"}),
    "change any to a port": ({"echo": "any"}, {"echo": ECHO_PORT}),
    "delete a port beside any": ({"rest": "any", "echo": ECHO_PORT}, {"rest": "any"}),
}
OTHER_HASHING = {"table-size": 251, "hash": "source"}


@pytest.fixture
def lab(make_lab):
    return make_lab(4, servers=["echo"])


def config(lab, ports, draining=False):
    backends = [{"address": backend.address[4], "drain": draining and backend is lab.backends[0]}
                for backend in lab.backends]
    return lab.config(**{name: {**lab.service(port=port), "backends": backends}
                         for name, port in ports.items()})


def hold_open(lab, port=ECHO_PORT):
    return Hold(lab.client, VIP[4], 300, port=port, busy=0.5, rate=100, churn=50)


def change_during_a_drain(lab, before, after, ports, restarts):
    drained = lab.backends[0].name
    lab.daemon.start(config(lab, before))
    with ExitStack() as stack:
        holds = {f"port {port}, opened before": stack.enter_context(hold_open(lab, port))
                 for port in ports}
        assert all(drained in hold.report().open for hold in holds.values())
        lab.daemon.apply(config(lab, before, draining=True))
        holds |= {f"port {port}, opened during": stack.enter_context(hold_open(lab, port))
                  for port in ports}
        lab.daemon.apply(config(lab, after, draining=True))
        if restarts:
            lab.daemon.restart()
        for port in ports:
            late = holds[f"port {port}, opened after"] = stack.enter_context(hold_open(lab, port))
            assert set(late.report().opened) == lab.names - {drained}
        reports = {name: hold.check() for name, hold in holds.items()}
    assert not {name: report.lost + report.timed_out for name, report in reports.items()
                if not report.intact}


@pytest.mark.parametrize("restarts", [False, True], ids=["running", "restarted"])
@pytest.mark.parametrize("change", CHANGES)
def test_a_drain_goes_on_in_the_service_that_takes_the_port(lab, change, restarts):
    change_during_a_drain(lab, *CHANGES[change], [ECHO_PORT], restarts)


@pytest.mark.parametrize("change", ["add a port beside any", "delete a port beside any"])
def test_the_other_ports_of_any_keep_their_connections_too(lab, change):
    for backend in lab.backends:
        backend.spawn(BUILD / "tests/echo", backend.name, OTHER_PORT).wait_until(
            lambda: backend.listens(OTHER_PORT), "a second echo server")
    change_during_a_drain(lab, *CHANGES[change], [ECHO_PORT, OTHER_PORT], restarts=False)


@pytest.mark.parametrize("change", ["add a port beside any", "change a port to any",
                                    "change any to a port"])
def test_taking_flows_over_with_other_hashing_needs_force(lab, change):
    before, after = CHANGES[change]
    lab.daemon.start(config(lab, before))
    running = lab.daemon.api("GET", "/v1/config")
    with hold_open(lab) as hold:
        for key, value in OTHER_HASHING.items():
            harsh = config(lab, after)
            harsh["services"]["echo"][key] = value
            status, answer = lab.daemon.request("PUT", "/v1/config", harsh)
            assert status == 409, answer
            assert "force" in answer["error"]
        assert lab.daemon.api("GET", "/v1/config") == running
        assert hold.check().intact
        lab.daemon.apply(harsh, "force")
        assert hold.check().broken


def test_other_hashing_needs_no_force_where_no_connection_could_be_kept(lab):
    """`rest` has carried nothing at first, and later shares no backend with the new service."""
    rest = lab.service(port="any", backends=lab.backends[:2])

    def add_and_delete(backends):
        lab.daemon.apply(lab.config(rest=rest, echo={
            **lab.service(port=ECHO_PORT, backends=backends), **OTHER_HASHING}))
        assert lab.daemon.service("echo")["table_size"] == OTHER_HASHING["table-size"]
        lab.daemon.apply(lab.config(rest=rest), "force")

    lab.daemon.start(lab.config(rest=rest))
    add_and_delete(lab.backends)
    hold_open(lab).close()
    add_and_delete(lab.backends[2:])
