"""The daemon puts its program back on an interface, unless it was told to take it off."""
import time

import pytest

from lab import VIP, Hold, wait_for
from lab.kernel import attached
from lab.network import run
from test_refusals import FOREIGN_PROGRAM

REPAIR_SECONDS = 4


@pytest.fixture
def lab(make_lab):
    lab = make_lab(3, servers=["echo"])
    lab.daemon.start(lab.config(echo=lab.echo_service()))
    return lab


def give_it_time_and_cause_to_look(lab):
    for number in range(REPAIR_SECONDS):
        lab.balancer.ip(f"link set eth0 alias look{number}")
        time.sleep(1)


def lines_about_eth0(lab, since):
    return [line for line in lab.daemon.log()[since:].splitlines() if "eth0" in line]


def test_a_program_that_is_taken_off_comes_back_with_its_handovers(lab):
    drained = lab.backends[0]
    with Hold(lab.client, VIP[4], 300, rate=0) as old:
        lab.daemon.set_backend("echo", drained.address[4], drain=True)
        with Hold(lab.client, VIP[4], 300, rate=0) as new:
            for _ in range(2):
                since = len(lab.daemon.log())
                lab.balancer.ip("link set dev eth0 xdp off")
                wait_for(lambda: attached(lab.balancer), "the program", 3 * REPAIR_SECONDS)
                wait_for(lambda: any(line.startswith("warning: ")
                                     for line in lines_about_eth0(lab, since)), "a warning")
                assert old.check().intact and new.check().intact
            assert drained.name in old.report().open
    [interface] = lab.daemon.status()["interfaces"]
    assert (interface["mode"], interface["prog_id"]) == ("native", attached(lab.balancer)["id"])


def test_after_detach_it_stays_off_until_an_apply_that_says_so(lab):
    daemon = lab.daemon
    daemon.cli("detach")
    give_it_time_and_cause_to_look(lab)
    assert not attached(lab.balancer)
    changes = daemon.json("apply", daemon.config_path)["changes"]
    assert attached(lab.balancer)
    assert len(changes) == 1 and "attach" in changes[0] and "eth0" in changes[0]

    daemon.cli("detach")
    output = daemon.cli("apply", daemon.config_path).stdout
    assert changes[0] in output and "nothing to change" not in output
    assert "nothing to change" in daemon.cli("apply", daemon.config_path).stdout


def test_another_program_in_its_place_is_logged_once_and_left(lab):
    path = lab.directory / "other.o"
    run("clang", "-O2", "-target", "bpf", "-xc", "-c", "-", "-o", path, input=FOREIGN_PROGRAM)
    ours, since = attached(lab.balancer)["id"], len(lab.daemon.log())
    lab.balancer.run("ip", "-force", "link", "set", "eth0", "xdpdrv", "obj", path, "sec", "xdp")
    other = attached(lab.balancer)["id"]
    assert other != ours

    wait_for(lambda: lines_about_eth0(lab, since), "a line about eth0", 3 * REPAIR_SECONDS)
    give_it_time_and_cause_to_look(lab)
    assert attached(lab.balancer)["id"] == other
    assert len(lines_about_eth0(lab, since)) == 1
