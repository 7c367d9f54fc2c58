"""Traffic goes on, and nothing is lost, while the daemon is killed, restarted or upgraded."""
import http.client
import random
import threading
import time
from contextlib import contextmanager

import pytest

from lab import BUILD, CLIENTS, VIP, Hold, Numbered, addresses, wait_for
from lab.changes import Changes, observed
from lab.kernel import attached, inner_map_ids, maps


def start(make_lab, backends, binary="shuntd"):
    lab = make_lab(backends, servers=["echo"])
    lab.daemon.binary = BUILD / binary
    lab.daemon.start(lab.config(tcp=lab.echo_service(forward="ipip"),
                                udp=lab.echo_service("udp", forward="ipip")))
    return lab


@contextmanager
def undisturbed_traffic(lab, connections):
    """TCP connections and UDP flows, none of which may notice what happens in the block."""
    with (Hold(lab.client, VIP[4], connections, sources=addresses(CLIENTS[4], 50)) as hold,
          Numbered(lab.client, VIP[4], rate=3000) as udp):
        yield hold
        tcp_report, udp_report = hold.check(), udp.wait_for_more(256)
    print(tcp_report, udp_report)
    assert tcp_report.intact and sum(tcp_report.open.values()) >= connections
    assert (udp_report.lost, udp_report.unexpected, udp_report.moves) == (0, 0, 0)


def change_until_killed(changes, delay):
    """One change follows another without a pause, so the signal mostly finds one half done."""
    killer = threading.Timer(delay, changes.daemon.kill)
    killer.start()
    with pytest.raises((OSError, http.client.HTTPException)):
        for _ in range(10_000):
            changes.make_one()
    killer.join()


def test_kill_9_at_random_moments(make_lab):
    lab = start(make_lab, 8)
    changes = Changes(lab, seed=9)
    moments = random.Random(9)
    with undisturbed_traffic(lab, 10_000) as hold:
        for kills in range(25):
            change_until_killed(changes, moments.uniform(0, 0.1))
            hold.wait_for_new(5)
            if kills % 3 == 0:
                lab.daemon.start(wait=False)
                time.sleep(moments.uniform(0, 0.1))
                lab.daemon.kill()
            lab.daemon.start()
            found = observed(lab.daemon)
            assert found in (changes.model, changes.attempt)
            changes.model = found
        changes.make(max(100 - len(changes.kinds), 5), hold)
        print(len(changes.kinds), "changes")


def lasting_state(lab):
    status = lab.daemon.status()
    services = {service["name"]: (service["digest"], service["handover_slots"],
                                  [(one["packets"], one["bytes"]) for one in service["backends"]])
                for service in status["services"]}
    return attached(lab.balancer)["id"], inner_map_ids(lab.balancer), status["drops"], services


@pytest.mark.parametrize("binary", ["shuntd", "sanitized/shuntd"])
def test_a_restart_rewrites_nothing(make_lab, binary):
    lab = start(make_lab, 5, binary)
    with Hold(lab.client, VIP[4], 300, busy=0, rate=0) as old:
        lab.daemon.cli("backend", "add", "tcp", lab.backends[4].address[4])
        with Hold(lab.client, VIP[4], 300, busy=0, rate=0) as new:
            entries = new.report().open["backend5"]
            wait_for(lambda: lab.daemon.status()["flows"]["used"] >= entries, "the entries")
            before = lasting_state(lab)
            assert lab.daemon.service("tcp")["handover_slots"] > 10_000
            for end in lab.daemon.stop, lab.daemon.kill:
                end()
                lab.daemon.start()
                assert lasting_state(lab) == before
                assert [each["rebuilds"] for each in lab.daemon.status()["services"]] == [0, 0]
            assert old.check().intact and new.check().intact


def test_an_upgrade_replaces_the_program_under_traffic(make_lab):
    lab = start(make_lab, 8)
    changes = Changes(lab, seed=5)

    def packets():
        return sum(each["packets"] for each in lab.daemon.backends("tcp").values())

    with undisturbed_traffic(lab, 10_000) as hold:
        for binary in "different/shuntd", "shuntd":
            changes.make(20, hold)
            old, counted = attached(lab.balancer), packets()
            lab.daemon.binary = BUILD / binary
            lab.daemon.restart()
            new = attached(lab.balancer)
            assert new["tag"] != old["tag"]
            assert lab.daemon.status()["interfaces"][0]["prog_id"] == new["id"]
            assert packets() >= counted and observed(lab.daemon) == changes.model
        changes.make(20, hold)


def test_an_upgrade_that_the_kernel_rejects_leaves_the_old_program_forwarding(make_lab):
    lab = start(make_lab, 6)
    changes = Changes(lab, seed=6)
    with undisturbed_traffic(lab, 1000) as hold:
        changes.make(10, hold)
        before = attached(lab.balancer), maps(lab.balancer).keys()
        lab.daemon.stop()
        lab.daemon.binary = BUILD / "unverifiable/shuntd"
        process = lab.daemon.start(wait=False).process
        wait_for(lambda: process.poll() is not None, "the new daemon to give up")
        assert process.returncode == 1
        assert (attached(lab.balancer), maps(lab.balancer).keys()) == before
        hold.wait_for_new(50)

        lab.daemon.binary = BUILD / "shuntd"
        lab.daemon.start()
        changes.make(10, hold)
