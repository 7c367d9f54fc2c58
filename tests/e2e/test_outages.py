"""A fault that takes all backends away together breaks no connection, with no fail-grace set.

The length of a fault is part of the input, so these tests sleep through it.
"""
import time
from contextlib import ExitStack

import pytest

from lab import Hold, Numbered, wait_for
from lab.faults import (QUICK_CHECK, failing_checks, interface_down, link_down,
                        prepare_for_outages, silent_switch, unanswered_arp)

CONNECTIONS = FLOWS = 200
IDLE_TIMEOUT = 5
LONGER_THAN_IDLE = IDLE_TIMEOUT + 2


class Scene(ExitStack):
    """Services on one set of backends, each with a VIP and busy traffic of its own."""

    def __init__(self, lab, **services):
        super().__init__()
        self.lab, self.daemon = lab, lab.daemon
        self.services = {name: {**service, "address": f"198.51.100.{number}"}
                         for number, (name, service) in enumerate(services.items(), 2)}
        self.tcp, self.udp = [], []
        for backend in lab.backends:
            backend.ip(*(f"address add {service['address']}/32 dev lo"
                         for service in self.services.values()))
        prepare_for_outages(lab)
        self.daemon.start(lab.config(**self.services))
        self.wait_for_all("up")

    def wait_for_all(self, state):
        for name in self.services:
            self.daemon.wait_for_state(name, state)

    def open(self, *names):
        """Starts more traffic to these services, or to all."""
        for name in names or self.services:
            vip = self.services[name]["address"]
            if self.services[name]["protocol"] == "udp":
                self.udp.append((name, self.enter_context(
                    Numbered(self.lab.client, vip, flows=FLOWS, rate=500, timeout=0.5))))
            else:
                self.tcp.append((name, self.enter_context(
                    Hold(self.lab.client, vip, CONNECTIONS, busy=1, interval=1, rate=20, churn=40,
                         timeout=60))))

    def drain_one(self, name):
        """Then some of its connections are older than the drain, and some have flow entries."""
        self.daemon.set_backend(name, self.lab.backends[0].address[4], drain=True)
        self.open(name)

    def assert_unharmed(self):
        self.wait_for_all("up")
        harm = dict.fromkeys(self.services, 0)
        for name, hold in self.tcp:
            hold.wait_for_new(5)
            report = hold.check()
            print(name, report)
            harm[name] += report.lost
        for name, udp in self.udp:
            goal = sum(udp.report().answered.values()) + 2 * FLOWS
            wait_for(lambda: sum(udp.report().answered.values()) >= goal, "answers on every flow")
            print(name, udp.report())
            harm[name] += udp.report().moves
        assert harm == dict.fromkeys(harm, 0), f"connections broken, or UDP flows moved: {harm}"


def checked_services(lab, **udp_keys):
    def service(protocol="tcp", **keys):
        return lab.echo_service(protocol, members=len(lab.backends), health=QUICK_CHECK, **keys)

    return {"plain": service(), "dropping": service(when_all_down="drop"),
            "draining": service(idle_timeout=f"{IDLE_TIMEOUT}s"), "udp": service("udp", **udp_keys)}


@pytest.mark.parametrize("fault, seconds", [(link_down, 3), (interface_down, 3),
                                            (failing_checks, 5), (silent_switch, 5)])
def test_a_blip_with_the_default_check(make_lab, fault, seconds):
    lab = make_lab(8)
    check = {key: QUICK_CHECK[key] for key in ("type", "port", "path")}
    with Scene(lab, plain=lab.echo_service(members=8, health=check)) as scene:
        scene.open()
        with fault(lab):
            time.sleep(seconds)
        # A probe that began in the fault may yet time out, and be a backend's third to fail.
        time.sleep(1.5)
        scene.assert_unharmed()


@pytest.mark.parametrize("fault, udp_keys", [
    (link_down, {}), (interface_down, {}), (silent_switch, {"fail_grace": "1m"})],
    ids=["link down", "interface down", "silent switch"])
def test_the_balancer_is_cut_off_for_longer_than_an_idle_timeout(make_lab, fault, udp_keys):
    lab = make_lab(8)
    with Scene(lab, **checked_services(lab, **udp_keys)) as scene:
        scene.open()
        scene.drain_one("draining")
        with fault(lab):
            time.sleep(LONGER_THAN_IDLE)
            scene.wait_for_all("down")
        scene.assert_unharmed()


def test_every_check_fails(make_lab):
    lab = make_lab(8)

    def wait_for_drops():
        goal = sum(lab.daemon.status()["drops"].values()) + 50
        wait_for(lambda: sum(lab.daemon.status()["drops"].values()) >= goal, "50 more drops")

    def forwarded():
        return [backend["packets"] for backend in lab.daemon.backends("dropping").values()]

    with Scene(lab, **checked_services(lab, fail_grace="1m")) as scene:
        scene.open()
        scene.drain_one("draining")
        with failing_checks(lab):
            scene.wait_for_all("down")
            wait_for_drops()
            before = forwarded()
            time.sleep(3)
            wait_for_drops()
            assert forwarded() == before
        scene.assert_unharmed()


def test_arp_goes_unanswered(make_lab):
    """Backends that were added at different times are asked for, and given up, one by one."""
    lab = make_lab(4, servers=["echo"])
    with Scene(lab, plain=lab.echo_service(members=1),
               udp=lab.echo_service("udp", members=1, fail_grace="1m")) as scene:
        for backend in lab.backends[1:]:
            time.sleep(1.2)
            for name in scene.services:
                lab.daemon.add_backend(name, backend.address[4])
        scene.open()
        with unanswered_arp(lab):
            scene.wait_for_all("down")
        scene.assert_unharmed()


def restart(daemon, services):
    daemon.restart()


def kill(daemon, services):
    daemon.kill()
    daemon.start()


def change_a_weight(daemon, services):
    for name, service in services.items():
        daemon.set_backend(name, service["backends"][1], weight=3)


@pytest.mark.parametrize("upset", [restart, kill, change_a_weight])
def test_a_drain_outlasts_what_happens_while_the_link_is_down(lab, upset):
    with Scene(lab, unchecked=lab.echo_service(), checked=lab.echo_service(health=QUICK_CHECK),
               udp=lab.echo_service("udp")) as scene:
        scene.open()
        for name in scene.services:
            scene.drain_one(name)
        with link_down(lab):
            scene.wait_for_all("down")
            upset(lab.daemon, scene.services)
        scene.assert_unharmed()
