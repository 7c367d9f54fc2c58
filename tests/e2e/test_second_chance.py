"""A change of backends meets a change of balancers. `-s` shows how many connections broke."""
import copy
import json
import os
import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from lab import BUILD, ROOT, wait_for
from lab.fleet import CONNECTIONS, Fleet
from lab.network import run
from lab.twins import Twins
from lab_fixtures import watched


@pytest.fixture
def fleet():
    with watched(Fleet) as made:
        yield made


def assert_only_second_chance_saves_all(twins):
    broken = twins.broken()
    print(f"\nbroken with second chance: {broken['with']}; without: {broken['without']}")
    assert broken["with"] == 0, twins.check("with")
    assert broken["without"] > 0 and twins.passed_on() > 0


def test_a_backend_comes_another_drains_and_a_balancer_is_lost(fleet):
    """Over IPv6. The demo does the same over IPv4."""
    with Twins(fleet, 6) as twins, ThreadPoolExecutor() as pool:
        fleet.start(twins.before)
        twins.open(CONNECTIONS)
        list(pool.map(lambda node: node.daemon.apply(twins.after), fleet.nodes))
        twins.open(CONNECTIONS // 5)
        fleet.set_link(fleet.nodes[0], False)
        fleet.wait_for_paths(fleet.nodes[1:])
        assert_only_second_chance_saves_all(twins)


def test_the_balancers_switch_over_seconds_apart(fleet):
    with Twins(fleet) as twins:
        fleet.start(twins.before)
        twins.open(CONNECTIONS)
        for node in fleet.nodes:
            path = node.daemon.write_config(twins.after, node.host.directory / "new.yaml")
            node.daemon.cli("apply", "--stage", path)
        for node in fleet.nodes:
            node.daemon.cli("stage", "commit")
            twins.open(CONNECTIONS // 10)
            # Its new connections go to balancers that may not have switched yet.
            node.daemon.cli("node", "drain")
            fleet.wait_for_paths(fleet.others(node))
            assert twins.broken()["with"] == 0
            twins.wait_for_new(100)
            node.daemon.cli("node", "enable")
            fleet.wait_for_paths(fleet.nodes)
        assert len({node.daemon.service("with")["digest"] for node in fleet.nodes}) == 1
        assert_only_second_chance_saves_all(twins)


def test_a_fresh_balancer_joins_midway(fleet):
    *running, fresh = fleet.nodes
    with Twins(fleet) as twins:
        fleet.start(twins.before, running)
        twins.open(CONNECTIONS)
        for node in running:
            node.daemon.apply(twins.after)
        twins.open(CONNECTIONS // 5)
        fresh.daemon.start(twins.after)
        fresh.daemon.cli("handover", "import",
                         input=running[0].daemon.cli("handover", "export").stdout)
        fresh.start_bird()
        fleet.wait_for_paths(fleet.nodes)
        assert_only_second_chance_saves_all(twins)


def test_a_balancer_that_saw_no_old_flow_inherits_them_late(fleet):
    *running, late = fleet.nodes

    def hasty(config):
        """One second stands for the quarter of an hour after which its handovers settle."""
        config = copy.deepcopy(config)
        for service in config["services"].values():
            service["idle-timeout"] = "1s"
        return config

    with Twins(fleet) as twins:
        fleet.start(twins.before)
        late.daemon.apply(hasty(twins.before))
        late.daemon.cli("node", "drain")
        fleet.wait_for_paths(running)
        twins.open(CONNECTIONS)
        for node in running:
            node.daemon.apply(twins.after)
        late.daemon.apply(hasty(twins.after))
        wait_for(lambda: not any(service["handover_slots"]
                                 for service in late.daemon.status()["services"]), "it to settle")
        late.daemon.cli("node", "enable")
        for node in running:
            node.daemon.cli("node", "drain")
        fleet.wait_for_paths([late])
        assert_only_second_chance_saves_all(twins)


def test_a_backend_that_answers_with_syn_cookies_keeps_its_connections(fleet):
    # Namespaces share the cookies' secret, so any other backend with cookies on would accept these.
    new = fleet.backends[5]
    new.sysctl("net.ipv4.tcp_syncookies", 2)
    with Twins(fleet) as twins:
        fleet.start(twins.before)
        twins.open(100)
        for node in fleet.nodes:
            node.daemon.apply(twins.after)
        twins.open(1000)
        reports = twins.check("with")
        assert all(report.intact for report in reports), reports
        assert fleet.nodes[0].daemon.service("with")["handover_slots"] > 0
    opened = sum(report.opened.get(new.name, 0) for report in reports)
    counters = json.loads(new.run("nstat", "-asjz", "TcpExtSyncookiesRecv").stdout)["kernel"]
    assert counters["TcpExtSyncookiesRecv"] >= opened > 100


def test_the_demo_shows_the_difference(network):
    output = run("make", "--no-print-directory", "demo-fleet", f"B={os.path.relpath(BUILD, ROOT)}",
                 cwd=ROOT, timeout=300).stdout
    counts = re.findall(r"([\d,]+) broken with(?:out)? second chance", output)
    assert counts[:5] == ["0"] * 5 and counts[5] != "0"
    assert len(set(re.findall(r"digest (\w+)", output))) == 1
    assert max(len(line) for line in output.splitlines()) <= 80
