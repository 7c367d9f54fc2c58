"""No TCP connection breaks while backends come, go and change weight."""
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from lab import CLIENTS, VIP, Flood, Hold, addresses, wait_for
from lab.changes import Changes
from lab.kernel import cpus_that_forwarded

CPUS = sorted(os.sched_getaffinity(0))[:2]

two_cpus = pytest.mark.skipif(len(CPUS) < 2, reason="needs two CPUs")


def start(make_lab, backends, top=None, **keys):
    lab = make_lab(backends, servers=["echo"], queues=2)
    lab.daemon.start(lab.config(top, echo=lab.echo_service(**keys)))
    return lab


def hold_open(lab, count, family=4, **options):
    options.setdefault("sources", addresses(CLIENTS[family], 50))
    return Hold(lab.client, VIP[family], count, **options)


def assert_intact(hold, at_least):
    report = hold.check()
    print(report)
    assert report.intact
    assert sum(report.open.values()) >= at_least
    return report


def test_10000_connections_survive_100_changes(make_lab):
    lab = start(make_lab, 10, family=6, forward="ipip")
    changes = Changes(lab, seed=6, family=6)
    with hold_open(lab, 10_000, family=6) as hold:
        changes.make(100, hold)
        report = assert_intact(hold, 10_000)
    assert set(changes.kinds) == {"add", "drain", "enable", "weight"}
    assert set(report.opened) == lab.names


def test_without_handover_the_same_changes_break_connections(make_lab):
    lab = start(make_lab, 10, family=6, forward="ipip", handover=False)
    with hold_open(lab, 10_000, family=6) as hold:
        Changes(lab, seed=6, family=6).make(100, hold)
        report = hold.check()
    print(report)
    assert sum(report.broken.values()) > 1000


@two_cpus
def test_they_survive_a_syn_flood_on_two_cpus(make_lab):
    capacity = 4096
    lab = start(make_lab, 10, {"flow-capacity": capacity}, forward="ipip")
    with hold_open(lab, 10_000, cpus=CPUS) as hold, ExitStack() as stack:
        floods = [stack.enter_context(Flood(lab.client, VIP[4], 1_000_000, rate=5000, number=number,
                                            cpus=[cpu])) for number, cpu in enumerate(CPUS)]
        Changes(lab, seed=2).make(100, hold)
        wait_for(lambda: sum(flood.sent() for flood in floods) >= 10 * capacity, "the flood", 120)
        assert_intact(hold, 10_000)
        flows = lab.daemon.status()["flows"]
        print(flows, "SYNs:", [flood.sent() for flood in floods])
    assert flows["capacity"] == capacity and flows["overflows"] > 0
    assert set(CPUS) <= cpus_that_forwarded(lab.balancer)


def hand_everything_over(lab):
    """Every slot goes from backend1, which must have carried a packet, to backend2."""
    lab.daemon.add_backend("echo", lab.backends[1].address[4])
    lab.daemon.set_backend("echo", lab.backends[0].address[4], drain=True)
    service = lab.daemon.service("echo")
    assert service["handover_slots"] == service["table_size"]


@two_cpus
def test_two_cpus_that_insert_at_once_lose_no_entry(make_lab):
    lab = start(make_lab, 2, {"flow-capacity": 8192}, members=1)

    def hold_on(cpu):
        sources = addresses(CLIENTS[4], 10, skip=100 + 10 * CPUS.index(cpu))
        return hold_open(lab, 5000, rate=0, cpus=[cpu], sources=sources)

    with hold_open(lab, 1, rate=0), ThreadPoolExecutor() as pool:
        hand_everything_over(lab)
        first, second = pool.map(hold_on, CPUS)
        with first, second:
            reports = [assert_intact(hold, 5000) for hold in (first, second)]
            # The table is too small for all, and those without an entry stay with backend1.
            entries = sum(report.open["backend2"] for report in reports)
            assert 7000 < entries <= 8192
            wait_for(lambda: lab.daemon.status()["flows"]["used"] == entries, "an entry for each")


def test_slots_settle_and_the_flow_table_empties_when_old_connections_end(make_lab):
    lab = start(make_lab, 2, members=1, idle_timeout="3s")

    def handover_slots():
        return lab.daemon.service("echo")["handover_slots"]

    old = hold_open(lab, 200, busy=1, rate=0)
    hand_everything_over(lab)
    with hold_open(lab, 200, busy=1, rate=0) as new:
        wait_for(lambda: lab.daemon.status()["flows"]["used"] == 200, "the new entries")
        wait_for(lambda: handover_slots() <= 200, "all but the slots in use to settle")
        assert assert_intact(old, 200).open == {"backend1": 200}
        old.close()
        wait_for(lambda: handover_slots() == 0, "every slot to settle")
        wait_for(lambda: lab.daemon.status()["flows"]["used"] == 0, "an empty flow table")
        assert assert_intact(new, 200).open == {"backend2": 200}


def test_weight_0_drains(make_lab):
    lab = start(make_lab, 2)
    with hold_open(lab, 500, rate=0) as old:
        lab.daemon.cli("backend", "set", "echo", lab.backends[0].address[4], "--weight", 0)
        with hold_open(lab, 500, rate=0) as new:
            assert new.check().open == {"backend2": 500}
        assert set(assert_intact(old, 500).open) == lab.names


def test_changing_the_algorithm_is_an_ordinary_handover(make_lab):
    lab = start(make_lab, 4)
    with hold_open(lab, 2000) as hold:
        for algorithm in ("ring", "jump", "maglev-lockstep", "ketama", "slots", "rendezvous",
                          "modulo", "maglev"):
            answer = lab.daemon.apply(lab.config(echo=lab.echo_service(algorithm=algorithm)))
            assert answer["moved"][0]["share"] > 0.5
            hold.wait_for_new(30)
        assert_intact(hold, 2000)


def test_a_change_beyond_a_handovers_help_needs_force(make_lab):
    lab = start(make_lab, 4)
    configs = {"table-size": lab.config(echo=lab.echo_service(table_size=65521)),
               "hash": lab.config(echo=lab.echo_service(hash="source")),
               "hash-seed": lab.config({"hash-seed": "other"}, echo=lab.echo_service())}
    with hold_open(lab, 500, rate=0) as hold:
        for key, config in configs.items():
            path = lab.daemon.write_config(config, lab.directory / "next.yaml")
            result = lab.daemon.cli("apply", path, check=False)
            assert result.returncode == 1 and key in result.stderr and "--force" in result.stderr
        assert_intact(hold, 500)
        lab.daemon.cli("apply", "--force", path)
        assert hold.check().broken


def test_flow_capacity_changes_under_traffic(make_lab):
    lab = start(make_lab, 2, {"flow-capacity": 16384}, members=1)
    with hold_open(lab, 1000, cpus=CPUS) as old:
        hand_everything_over(lab)
        with hold_open(lab, 1000, rate=0) as new:
            config = lab.daemon.api("GET", "/v1/config")
            for capacity in 262144, 65536, 1048576, 32768:
                lab.daemon.apply({**config, "flow-capacity": capacity})
                assert lab.daemon.status()["flows"]["capacity"] == capacity
                old.wait_for_new(30)
            assert assert_intact(new, 1000).open == {"backend2": 1000}
            assert_intact(old, 1000)

            # Entries cannot be evicted, so a table that would not hold them is refused.
            status, answer = lab.daemon.request("PUT", "/v1/config",
                                                {**config, "flow-capacity": 1024})
            assert status >= 400 and "flow-capacity of 1024; choose a larger one" in str(answer)
            assert lab.daemon.status()["flows"]["capacity"] == 32768
            assert lab.daemon.api("GET", "/v1/config")["flow-capacity"] == 32768
            old.wait_for_new(30)
            assert_intact(new, 1000)
            assert_intact(old, 1000)


def test_raising_flow_capacity_makes_room_in_a_full_table(make_lab):
    lab = start(make_lab, 2, {"flow-capacity": 4096}, members=1)
    with hold_open(lab, 1, rate=0):
        hand_everything_over(lab)
        with hold_open(lab, 6000, busy=0, rate=0) as crowd:
            entries = crowd.report().open["backend2"]
            assert 3500 < entries <= 4096
            lab.daemon.apply({**lab.daemon.api("GET", "/v1/config"), "flow-capacity": 262144})
            with hold_open(lab, 500, rate=0) as new:
                assert assert_intact(new, 500).open == {"backend2": 500}
                wait_for(lambda: lab.daemon.status()["flows"]["used"] == entries + 500,
                         "one entry for each connection")
            assert_intact(crowd, 6000)


def test_connections_that_reuse_a_port_survive_moves_of_the_flow_table(make_lab):
    lab = start(make_lab, 6)
    # With few ports and no TIME_WAIT, most SYNs meet the entry of a closed connection.
    lab.client.sysctl("net.ipv4.ip_local_port_range", "40000 40599")
    lab.client.sysctl("net.ipv4.tcp_max_tw_buckets", 0)
    changes = Changes(lab, seed=1)
    with hold_open(lab, 0, busy=1, rate=2000, churn=200, sources=()) as hold:
        for number in range(20):
            changes.make(1, hold)
            config = lab.daemon.api("GET", "/v1/config")
            lab.daemon.apply({**config, "flow-capacity": 65536 << number % 2})
        assert_intact(hold, 1)
