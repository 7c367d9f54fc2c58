"""Staging the daemon's own config file, after an edit, does not put the edit in force."""
import pytest

FIRST, SECOND, THIRD = (f"192.0.2.{number}" for number in (11, 12, 13))


@pytest.fixture
def daemon(make_lab):
    """It runs two backends. Its file now has three, and is staged."""
    lab = make_lab(3, servers=())
    daemon = lab.daemon.start(lab.config(echo=lab.echo_service(members=2)))
    daemon.cli("apply", "--stage", daemon.write_config(lab.config(echo=lab.echo_service())))
    return daemon


def drains(daemon):
    return {address: backend["drain"] for address, backend in daemon.backends("echo").items()}


def test_a_restart_before_the_commit_leaves_it_staged(daemon):
    staged = daemon.api("GET", "/v1/config?staged=1")
    daemon.restart()
    assert drains(daemon) == {FIRST: False, SECOND: False}
    assert daemon.status()["staged"] and daemon.api("GET", "/v1/config?staged=1") == staged
    daemon.cli("stage", "commit")
    assert daemon.api("GET", "/v1/config") == staged


def test_a_drain_after_the_commit_survives_a_restart(daemon):
    daemon.cli("stage", "commit")
    daemon.cli("backend", "drain", "echo", FIRST)
    daemon.restart()
    assert drains(daemon) == {FIRST: True, SECOND: False, THIRD: False}
    assert not daemon.status()["staged"]
