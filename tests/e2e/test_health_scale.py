"""Thousands of checks, half of which hang, through many reloads."""
import ipaddress

import pytest

from lab import BUILD, wait_for
from lab_fixtures import watched
from probed import EMPTY, MANY, SILENT, Pair


def config(pair, size, round_):
    """Each round changes half of the checks, so that probes are cut off as they hang.

    In round None silence fails at once, since a reload would wait for backends that are pending.
    """
    def service(port, prefix, kind, changes):
        first = ipaddress.ip_network(prefix)[1 + port * size]
        timeout = 1 if round_ is None and prefix == SILENT else 60000 + (round_ or 0) * changes
        health = {"type": kind, "port": 80, "fall": 1, "timeout": f"{timeout}ms"}
        return {**pair.service(health, [str(first + i) for i in range(size // 4)]), "port": port}

    return {**EMPTY, "services": {"steady": service(1, MANY, "tcp", False),
                                  "changing": service(2, MANY, "http", True),
                                  "steady-silent": service(3, SILENT, "http", False),
                                  "changing-silent": service(4, SILENT, "tcp", True)}}


def health(pair):
    return {service["name"]: {backend["health"] for backend in service["backends"]}
            for service in pair.daemon.status()["services"]}


def hanging(pair):
    """The backends that have a probe waiting for its connection."""
    sockets = pair.balancer.run("ss", "-Htn", "state", "syn-sent", "dst", SILENT).stdout
    return {line.split()[-1] for line in sockets.splitlines()}


@pytest.mark.parametrize("binary, size, reloads", [("shuntd", 2000, 100),
                                                   ("sanitized/shuntd", 200, 10)])
def test_reloads_leak_nothing(binary, size, reloads):
    with watched(Pair) as pair:
        pair.backend.start(["nginx"])
        pair.daemon.binary = BUILD / binary
        pair.daemon.start(EMPTY)
        idle = pair.descriptors()

        def settle():
            wait_for(lambda: health(pair) == {"steady": {"up"}, "steady-silent": {"down"},
                                              "changing": {"up"}, "changing-silent": {"down"}})

        def reload(round_):
            """Returns the daemon's memory in KB, once half of the checks hang."""
            pair.daemon.apply(config(pair, size, round_))
            wait_for(lambda: len(hanging(pair)) == size // 2, "half of the checks to hang")
            settle()
            return pair.figure("RssAnon")

        pair.daemon.apply(config(pair, size, None))
        settle()
        warm = reload(0)
        for round_ in range(1, reloads):
            assert pair.daemon.apply(config(pair, size, round_))["changes"]
            if round_ % 10 == 0:
                assert len(pair.daemon.json("status")["services"]) == 4
        after = reload(reloads)
        pair.daemon.apply(EMPTY)
        wait_for(lambda: pair.descriptors() <= idle, "the descriptors to be closed")

        print(f"{idle} descriptors; {warm} KB before the reloads, {after} KB after")
        # The allocator keeps what the busiest moment needed. To leak each check that is
        # replaced would cost 30 MB or more. LeakSanitizer finds the small leaks.
        if binary == "shuntd":
            assert after - warm < 12000
        assert pair.daemon.stop() == 0
