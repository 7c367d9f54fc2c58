"""This build and the first release take over from each other, and serve side by side."""
import os
import subprocess

import pytest

from lab import BUILD, ROOT, VIP, Hold, Numbered, wait_for
from lab.faults import QUICK_CHECK, link_down, prepare_for_outages

RELEASE = "4ca7632"  # version 1 of every format
NEW = BUILD / "shuntd"


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """That commit's shuntd."""
    tree = tmp_path_factory.mktemp("release")
    archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASE], capture_output=True)
    if archive.returncode:
        pytest.skip(f"the release is built from git's history: {archive.stderr.decode()}")
    subprocess.run(["tar", "-xC", tree], input=archive.stdout, check=True)
    subprocess.run(["make", "-s", "-j2", "-C", tree, "build/shuntd"], check=True,
                   env={"PATH": os.environ["PATH"]}, stdout=subprocess.DEVNULL)
    return tree / "build/shuntd"


def start(make_lab, binary):
    lab = make_lab(5)
    prepare_for_outages(lab)
    lab.daemon.binary = binary
    lab.daemon.start(lab.config(tcp=lab.echo_service(forward="gue", health=QUICK_CHECK,
                                                     second_chance=True),
                                udp=lab.echo_service("udp", forward="ipip")))
    lab.daemon.wait_for_state("tcp", "up")
    return lab


def tables(daemon):
    return {service["name"]: (service["digest"], service["handover_slots"],
                              daemon.api("GET", f"/v1/services/{service['name']}/table"))
            for service in daemon.status()["services"]}


def test_the_release_does_not_settle_slots_whose_times_are_undated(make_lab, released):
    """New and busy slots have undated times, which the release does not know of."""
    lab = start(make_lab, NEW)
    daemon = lab.daemon
    with Hold(lab.client, VIP[4], 200, busy=1, interval=1, rate=0) as hold:
        hold.check()
        daemon.set_backend("tcp", lab.backends[0].address[4], drain=True)
        before = tables(daemon)
        daemon.kill()
        daemon.binary = released
        daemon.start()
        echoes = hold.report().echoes
        wait_for(lambda: hold.report().echoes > echoes + 400, "more echoes")
        assert tables(daemon) == before and hold.check().intact


def test_an_upgrade_in_mid_drain_and_mid_outage_and_back(make_lab, released):
    lab = start(make_lab, released)
    daemon, (first, second, *_, fifth) = lab.daemon, lab.backends
    with Hold(lab.client, VIP[4], 600) as hold:
        with Numbered(lab.client, VIP[4], rate=2000) as udp:
            for name in "tcp", "udp":
                daemon.set_backend(name, first.address[4], drain=True)
                daemon.add_backend(name, fifth.address[4])
            hold.wait_for_new(100)
            before = tables(daemon)
            for daemon.binary in NEW, released:
                daemon.restart()
                assert tables(daemon) == before
                hold.wait_for_new(20)
            report = udp.wait_for_more(500)
        assert (report.lost, report.moves) == (0, 0)

        with link_down(lab):
            daemon.wait_for_state("tcp", "down")
            daemon.stop()
            daemon.binary = NEW
            daemon.start()
            daemon.set_backend("tcp", second.address[4], weight=3)
        daemon.wait_for_state("udp", "up")
        assert not hold.check().broken


@pytest.mark.parametrize("exporter", ["released", "new"])
def test_each_reads_the_others_export(make_lab, released, exporter):
    lab = start(make_lab, released)
    daemon, binaries = lab.daemon, [released, NEW]
    daemon.binary, importer = binaries if exporter == "released" else reversed(binaries)
    daemon.restart()
    with Hold(lab.client, VIP[4], 300, busy=0, rate=0) as old:
        daemon.add_backend("tcp", lab.backends[4].address[4])
        daemon.set_backend("tcp", lab.backends[0].address[4], drain=True)
        with Hold(lab.client, VIP[4], 300, busy=0, rate=0) as new:
            before, export = tables(daemon), daemon.api("GET", "/v1/handover")
            # With the program off and the daemon gone, so are the maps.
            daemon.cli("detach")
            daemon.binary = importer
            daemon.restart()
            daemon.wait_for_state("udp", "up")
            assert daemon.service("tcp")["handover_slots"] == 0
            assert daemon.api("PUT", "/v1/handover", export)["flows"] > 50
            assert tables(daemon) == before
            assert old.check().intact and new.check().intact
