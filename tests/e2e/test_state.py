"""What the daemon keeps on disk, and how a config file reaches it."""
import signal
from pathlib import Path

import pytest
import xxhash

from lab import VIP, Numbered, wait_for
from lab.network import run

FIRST, SECOND, THIRD = (f"192.0.2.{number}" for number in (11, 12, 13))


@pytest.fixture
def lab(make_lab):
    """Three backends, of which the config file has the first two."""
    lab = make_lab(3, servers=["echo"])
    lab.daemon.start(config(lab))
    return lab


def config(lab, members=2, **keys):
    return lab.config({"announce": {"table": 100}},
                      echo=lab.echo_service("udp", members=members, handover=False, **keys))


def members(lab):
    return list(lab.daemon.backends("echo"))


def observed(lab):
    """All that a refused change must leave alone."""
    daemon = lab.daemon
    return (daemon.cli("config").stdout, daemon.api("GET", "/v1/services/echo/table"),
            daemon.service("echo")["rebuilds"], (daemon.state_dir / "state").read_bytes())


def logged(daemon, action, words):
    """Does something, and waits for the daemon to log the words because of it."""
    known = len(daemon.log())
    action()
    wait_for(lambda: words in daemon.log()[known:], f"{words!r} in the log")


def hang_up(daemon, text, words):
    daemon.write_config(text)
    logged(daemon, lambda: daemon.process.send_signal(signal.SIGHUP), words)


def test_changes_survive_until_the_file_is_edited(lab):
    daemon = lab.daemon
    daemon.cli("backend", "add", "echo", THIRD, "--weight", 7)
    daemon.cli("service", "add", 'é: "#1"', f"[{VIP[6]}]:any/tcp")
    daemon.cli("node", "drain")
    daemon.apply(config(lab, 1), "stage")
    before = daemon.cli("config").stdout, daemon.api("GET", "/v1/config?staged=1")
    daemon.kill()
    daemon.config_path.touch()
    daemon.start()
    assert (daemon.cli("config").stdout, daemon.api("GET", "/v1/config?staged=1")) == before
    assert daemon.backends("echo")[THIRD]["weight"] == 7
    assert daemon.status()["node"] == "drained"

    logged(daemon, lambda: daemon.restart(config(lab, 1)), f"delete backend {THIRD}")
    assert members(lab) == [FIRST] and len(daemon.status()["services"]) == 1
    daemon.add_backend("echo", SECOND)
    daemon.restart()
    assert members(lab) == [FIRST, SECOND]


def test_apply_shows_refuses_and_forces(lab):
    daemon = lab.daemon
    before = observed(lab)
    path = daemon.write_config(config(lab, 3), lab.directory / "next.yaml")
    plan = daemon.json("apply", path, "--dry-run")
    assert plan["changes"] == [f"service echo: add backend {THIRD}"]
    assert observed(lab) == before
    assert daemon.json("apply", path)["moved"] == plan["moved"]
    moved = sum(old != new for old, new in zip(before[1]["slots"], observed(lab)[1]["slots"]))
    assert plan["moved"][0]["slots"] == moved > 0

    before = observed(lab)
    assert daemon.json("apply", daemon.write_config(before[0], path))["changes"] == []
    for key, harsh in (("table-size", config(lab, table_size=251)),
                       ("hash", config(lab, hash="source")),
                       ("hash-seed", {**config(lab), "hash-seed": "other"})):
        result = daemon.cli("apply", daemon.write_config(harsh, path), check=False)
        assert result.returncode == 1 and key in result.stderr and "--force" in result.stderr
        hang_up(daemon, harsh, f"changing {key}")
    assert observed(lab) == before
    daemon.cli("apply", path, "--force")
    assert daemon.api("GET", "/v1/config")["hash-seed"] == "other"


def test_a_bad_file_changes_nothing(lab):
    daemon = lab.daemon
    before = observed(lab)
    good = config(lab, 3)
    unreadable = {"type": "https", "ca-file": f"{lab.directory}/absent.pem"}
    with Numbered(lab.client, VIP[4], flows=20) as udp:
        for text, cause in (
                ("", "empty"),
                ("# to be filled in\n", "empty"),
                ({**good, "interfaces": ["eth0", "absent0"]}, "absent0"),
                (lab.config(**good["services"], z=lab.service(table_size=8)), "not prime"),
                (lab.config(**good["services"], z=lab.service(health=unreadable)), "absent.pem")):
            hang_up(daemon, text, cause)
            result = daemon.cli("apply", daemon.config_path, check=False)
            assert result.returncode == 1 and cause in result.stderr
            assert observed(lab) == before

        daemon.stop()
        daemon.write_config("")
        result = lab.balancer.run(*daemon.command(), check=False)
        assert result.returncode == 1 and "empty" in result.stderr
        report = udp.wait_for_more(100)
    assert not report.lost and not report.moves


def test_sighup_counts_as_loading_the_file(lab):
    hang_up(lab.daemon, config(lab, 3), f"add backend {THIRD}")
    lab.daemon.delete_backend("echo", FIRST)
    lab.daemon.restart()
    assert members(lab) == [SECOND, THIRD]


def test_a_full_disk_refuses_the_change(make_lab):
    lab = make_lab(3, servers=())
    daemon = lab.daemon
    daemon.state_dir.mkdir()
    # Only the daemon's own mount namespace has the small disk.
    daemon.start(config(lab), wrapper=[
        "sh", "-ec", 'mount -t tmpfs -o size=256k tmpfs "$0"; exec "$@"', daemon.state_dir])
    daemon.state_dir = Path(f"/proc/{daemon.pid}/root{daemon.state_dir}")
    filler = daemon.state_dir / "filler"
    assert "No space" in run("dd", "if=/dev/zero", f"of={filler}", "bs=4k", "count=100",
                             check=False).stderr
    before = observed(lab)
    for command in ("backend", "add", "echo", THIRD), ("service", "del", "echo"), ("node", "drain"):
        result = daemon.cli(*command, check=False)
        assert result.returncode == 1 and "No space left" in result.stderr
    hang_up(daemon, config(lab, 1), "No space left")
    assert observed(lab) == before and daemon.status()["node"] == "enabled"
    filler.unlink()
    daemon.add_backend("echo", THIRD)
    assert members(lab) == [FIRST, SECOND, THIRD]


def test_damaged_state_is_kept_and_traffic_goes_on(lab):
    daemon = lab.daemon
    state = daemon.state_dir / "state"
    whole = state.read_bytes()
    with Numbered(lab.client, VIP[4], flows=20) as udp:
        damages = {whole[:-20], whole.replace(b".12", b".13"), b""}
        for damage in damages:
            daemon.stop()
            state.write_bytes(damage)
            logged(daemon, daemon.start, "damaged")
            assert members(lab) == [FIRST, SECOND]
        report = udp.wait_for_more(100)
    assert not report.lost and not report.moves
    assert {path.read_bytes() for path in daemon.state_dir.glob("state.damaged-*")} == damages


def test_damaged_state_does_not_empty_what_only_it_held(lab):
    daemon = lab.daemon
    daemon.restart(lab.config())
    daemon.apply(config(lab))
    with Numbered(lab.client, VIP[4], flows=20) as udp:
        daemon.stop()
        (daemon.state_dir / "state").write_text("damaged")
        logged(daemon, daemon.start, "damaged")
        daemon.restart()
        report = udp.wait_for_more(100)
    assert not report.lost and not report.moves
    [service] = daemon.status()["services"]
    assert [backend["address"] for backend in service["backends"]] == [FIRST, SECOND]


def test_newer_state_is_left_alone(lab):
    lab.daemon.stop()
    rest = b'{"version":2}\n'
    newer = f"shunt-state {xxhash.xxh64_hexdigest(rest)}\n".encode() + rest
    (lab.daemon.state_dir / "state").write_bytes(newer)
    result = lab.balancer.run(*lab.daemon.command(), check=False)
    assert result.returncode == 1 and "version 2" in result.stderr
    assert (lab.daemon.state_dir / "state").read_bytes() == newer
