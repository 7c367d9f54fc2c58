"""A backend that dies takes only its own connections along, and one that is drained none."""
import re
import signal

from lab import HTTP_PORT, VIP, Hold, Numbered, wait_for
from lab.changes import Changes

HEALTH = {"type": "tcp", "interval": "200ms", "timeout": "5s", "rise": 1, "fall": 2}


def wait_for_state(lab, service, backend, state):
    wait_for(lambda: lab.daemon.backends(service)[backend.address[4]]["state"] == state,
             f"{backend.name} to be {state}")


def start(lab, **services):
    lab.daemon.start(lab.config(**services))
    for name, service in services.items():
        for address in service["backends"]:
            wait_for_state(lab, name, lab.backend_at(address), "up")


def test_killing_a_backend_breaks_only_its_own_connections(make_lab):
    lab = make_lab(4, servers=["echo"])
    start(lab, echo=lab.echo_service(health=HEALTH))
    victim = lab.backends[0]
    with Hold(lab.client, VIP[4], 4000) as hold:
        # Then the victim is the settled owner of some slots, the current one of others, and is
        # named in entries.
        Changes(lab, seed=3).make(10, hold)
        lab.daemon.apply(lab.config(echo=lab.echo_service(health=HEALTH)))
        hold.wait_for_new(100)
        victim.stop(signal.SIGKILL)
        wait_for_state(lab, "echo", victim, "down")
        refused = hold.check().failed
        hold.wait_for_new(200)

        victim.start(["echo"])
        wait_for_state(lab, "echo", victim, "up")
        wait_for(lambda: victim.name in hold.report().open, "new connections to the victim")
        report = hold.check()
    assert list(report.broken) == [victim.name] and report.broken[victim.name] > 800
    assert report.failed == refused


def test_udp_flows_leave_a_failed_backend_at_once(make_lab):
    lab = make_lab(3)
    health = {**HEALTH, "type": "http", "port": HTTP_PORT, "path": "/healthz"}
    start(lab, echo=lab.echo_service("udp", health=health))
    with Numbered(lab.client, VIP[4], flows=300) as udp:
        # The first victim's flows are on settled slots. The second drains, so its have entries.
        for victim, drains in zip(lab.backends, (False, True)):
            if drains:
                lab.daemon.cli("backend", "drain", "echo", victim.address[4])
            mark = udp.report().sent
            assert udp.wait_for_more(300).last[victim.name] >= mark
            victim.set_healthy(False)
            wait_for(lambda: lab.daemon.backends("echo")[victim.address[4]]["health"] == "down",
                     "the failed check")
            mark = udp.report().sent
            report = udp.wait_for_more(600)
            assert report.last[victim.name] < mark
    assert report.lost == 0


def test_a_rolling_restart_under_wrk_gives_no_error(make_lab):
    lab = make_lab(3, servers=["nginx"])
    start(lab, web=lab.service(forward="ipip", health={**HEALTH, "type": "http"}))

    def wait_for_traffic(backend):
        def packets():
            return lab.daemon.backends("web")[backend.address[4]]["packets"]

        goal = packets() + 1000
        wait_for(lambda: packets() > goal, f"requests to {backend.name}")

    wrk = lab.client.spawn("wrk", "-t1", "-c16", "-d120s", "--timeout", "30s",
                           f"http://{VIP[4]}/brief")
    for backend in lab.backends:
        wait_for_traffic(backend)
        lab.daemon.cli("backend", "drain", "web", backend.address[4], "--wait=1s")
        backend.stop()
        backend.start(["nginx"])
        lab.daemon.cli("backend", "enable", "web", backend.address[4])
        wait_for_traffic(backend)
    assert wrk.poll() is None
    wrk.stop(signal.SIGINT)
    assert int(re.search(r"(\d+) requests in", wrk.log())[1]) > 1000
    assert "Socket errors" not in wrk.log() and "Non-2xx" not in wrk.log()
