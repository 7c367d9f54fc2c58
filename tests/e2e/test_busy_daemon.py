"""Neither a failover nor a small change waits for a large one. The tests assert order, not time."""
import time

import pytest

from lab import wait_for
from lab.failover import Failover, bulk_services

# More than it takes to read one of these configs, and far less than to build its tables.
READING_CPU_SECONDS = 1


@pytest.fixture
def lab(make_lab):
    return make_lab(3)


@pytest.fixture
def failover(lab):
    with Failover(lab) as failover:
        yield failover


def send_long_dry_run(lab, failover):
    """Rendezvous hashes every backend for every slot: here 30 billion times."""
    request = lab.daemon.send("PUT", "/v1/config?dry-run=1", lab.config(
        watched=failover.service,
        **bulk_services(299, 200, algorithm="rendezvous", **{"table-size": 500009})))
    lab.daemon.wait_for_work(READING_CPU_SECONDS)
    assert not request.is_answered(), request.answer()
    return request


@pytest.mark.parametrize("changed", [False, True], ids=["service unchanged", "service changed"])
def test_a_failover_overtakes_an_apply_of_8000_services(lab, failover, changed):
    watched = dict(failover.service)
    if changed:
        # With more weight the victim gains slots, so a table that ignored its failure would show.
        watched["backends"] = [{"address": backend.address[4],
                                "weight": 1000 if backend is failover.victim else 1}
                               for backend in lab.backends]
    config = lab.config(watched=watched, **bulk_services(7999, 3))
    with lab.daemon.send("PUT", "/v1/config", config) as request:
        lab.daemon.wait_for_work(READING_CPU_SECONDS)
        assert failover.reaches_victim() and not request.is_answered()
        failover.fail(timeout=180)
        assert not request.is_answered(), "the failover waited for the apply"
        wait_for(lambda: failover.reaches_victim() or request.is_answered(), "the answer", 180)
        assert not failover.reaches_victim()
        assert request.answer()[0] == 200
    assert len(lab.daemon.api("GET", "/v1/config")["services"]) == 8000
    victim = lab.daemon.api("GET", "/v1/status?service=watched")["services"][0]["backends"][
        lab.backends.index(failover.victim)]
    assert (victim["slots"], victim["weight"]) == (0, 1000 if changed else 1)


def test_a_failover_overtakes_a_restart(lab, failover):
    daemon = lab.daemon
    daemon.apply(lab.config(watched=failover.service,
                            **bulk_services(599, 100, algorithm="rendezvous")))
    daemon.stop()
    failover.victim.set_healthy(False)
    assert failover.reaches_victim()
    daemon.start(wait=False)
    failover.fail(timeout=180)
    assert daemon.log().count("is ready") == 1, "the failover waited for the start-up"
    wait_for(lambda: daemon.log().count("is ready") == 2, "the start-up", 180)
    assert not failover.reaches_victim()


def test_a_failover_overtakes_a_dry_run(lab, failover):
    with send_long_dry_run(lab, failover) as request:
        failover.fail()
        assert not request.is_answered(), "the failover waited for the dry run"


def test_a_dry_run_whose_client_has_gone_is_abandoned(lab, failover):
    """The daemon's CPU time tells, since the whole dry run would take ten times the allowance."""
    send_long_dry_run(lab, failover).close()
    limit = lab.daemon.cpu_seconds() + 4

    def within_allowance(done):
        assert lab.daemon.cpu_seconds() < limit, "the dry run goes on"
        return done

    def is_idle():
        before = lab.daemon.cpu_seconds()
        time.sleep(1)
        return lab.daemon.cpu_seconds() - before < 0.2

    path = f"/v1/services/watched/backends/{failover.victim.address[4]}"
    with lab.daemon.send("PATCH", path, {"drain": True}) as request:
        wait_for(lambda: within_allowance(request.is_answered()), "the drain's answer", 60)
        assert request.answer()[0] == 200
    assert not failover.reaches_victim()
    wait_for(lambda: within_allowance(is_idle()), "the daemon to be idle", 60)
