"""UDP flows stay with their backend through a handover, and leave one that is gone."""
import random

import pytest

from lab import VIP, Numbered, UdpFlow, wait_for
from lab.changes import Changes


def start(make_lab, backends, top=None, **keys):
    lab = make_lab(backends, servers=["echo"])
    lab.daemon.start(lab.config(top, echo=lab.echo_service("udp", **keys)))
    return lab


def answerers(lab, ports):
    """The backends that answer one datagram from each of the ports."""
    names = set()
    for port in ports:
        with UdpFlow(lab.client, VIP[4], source_port=port) as flow:
            names.add(flow.ask())
    return names


@pytest.mark.parametrize("count, handover", [(1000, True), (100, False)])
def test_membership_changes_lose_nothing_and_reach_no_other_backend(make_lab, count, handover):
    lab = start(make_lab, 6, members=3, forward="ipip", handover=handover)
    choose = random.Random(1).choice
    # For each backend that is no member, the number of the first datagram that it must not see.
    barred = {backend: 0 for backend in lab.backends[3:]}

    def assert_unseen(backend):
        assert udp.report().last.get(backend.name, -1) < barred.pop(backend)

    with Numbered(lab.client, VIP[4], rate=10_000) as udp:
        for _ in range(count):
            backend = choose(lab.backends if len(barred) < 5 else list(barred))
            if backend in barred:
                assert_unseen(backend)
                lab.daemon.add_backend("echo", backend.address[4])
            else:
                lab.daemon.delete_backend("echo", backend.address[4])
                barred[backend] = udp.report().sent
        report = udp.wait_for_more(256)
        for backend in list(barred):
            assert_unseen(backend)
    print(report)
    assert (report.lost, report.unexpected) == (0, 0)
    assert report.moves > 100 and len(report.answered) > 3


@pytest.mark.parametrize("handover", [True, False])
def test_flows_keep_their_backend_unless_handover_is_off(make_lab, handover):
    lab = start(make_lab, 6, family=6, forward="gue", handover=handover)
    changes = Changes(lab, seed=1, family=6)
    with Numbered(lab.client, VIP[6], flows=200, rate=10_000) as udp:
        for _ in range(20):
            changes.make_one()
            report = udp.wait_for_more(200)
    assert report.lost == 0
    assert (report.moves == 0) == handover


def test_new_flows_reach_the_new_owner_after_one_idle_timeout(make_lab):
    # With few slots, the old flows keep each of them in handover.
    lab = start(make_lab, 2, members=1, idle_timeout="3s", table_size=7)
    ports = iter(range(10000, 30000))
    with Numbered(lab.client, VIP[4], flows=200, rate=2000) as old:
        lab.daemon.add_backend("echo", lab.backends[1].address[4])
        lab.daemon.set_backend("echo", lab.backends[0].address[4], drain=True)
        # So soon after the change, this could be a flow that was only quiet.
        assert answerers(lab, [next(ports)]) == {"backend1"}
        wait_for(lambda: answerers(lab, [next(ports) for _ in range(30)]) == {"backend2"},
                 "new flows to reach backend2")
        assert lab.daemon.service("echo")["handover_slots"] == 7
        report = old.wait_for_more(200)
    assert (report.lost, list(report.answered)) == (0, ["backend1"])
    wait_for(lambda: lab.daemon.service("echo")["handover_slots"] == 0, "every slot to settle")
    wait_for(lambda: lab.daemon.status()["flows"]["used"] == 0, "an empty flow table")


@pytest.mark.parametrize("restart", [False, True], ids=["running", "restarted"])
def test_a_stale_entry_never_reaches_a_later_backend(make_lab, restart):
    # A sweep of so large a table takes a second, so most entries outlive their backend for now.
    lab = start(make_lab, 4, {"flow-capacity": 1 << 22}, members=1)
    first, second, third, later = (backend.address[4] for backend in lab.backends)
    ports = range(20000, 20200)
    answerers(lab, ports)
    # With a third owner the slots stay in handover, and so look for entries, after the first goes.
    for old, new in (first, second), (second, third):
        lab.daemon.add_backend("echo", new)
        lab.daemon.set_backend("echo", old, drain=True)
    assert answerers(lab, ports) == {"backend1"}

    lab.daemon.delete_backend("echo", first)
    assert answerers(lab, ports[:1]) == {"backend3"}
    if restart:
        # A new daemon deals out the lowest free id first, which is the one just given up.
        lab.daemon.kill()
        lab.daemon.start()
    # A backend that drains owns no slot, so only an entry could lead to it.
    lab.daemon.add_backend("echo", later, drain=True)
    assert lab.daemon.service("echo")["handover_slots"] == 65537
    assert answerers(lab, ports) == {"backend3"}
