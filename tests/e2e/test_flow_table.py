"""The flow table can be exported while it is resized, and a refusal leaves it as it was."""
import base64
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest

from lab import BUILD, VIP, Hold
from lab.kernel import inner_map_ids
from lab.network import run

ENTRIES = 200
EXPORTED_ENTRY_SIZE = 12


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def config(lab, capacity, families=(4,), draining=False):
    """A service for each family, all of whose slots go to backend2 when backend1 drains."""
    return lab.config({"flow-capacity": capacity}, **{
        f"v{family}": {**lab.echo_service(family=family), "backends": [
            {"address": backend.address[family], "drain": (backend.name == "backend1") == draining}
            for backend in lab.backends]} for family in families})


def start_handover(lab, stack, capacity, families=(4,), entries=0):
    """Returns once each service has every slot in handover, and so many flow entries."""
    lab.daemon.start(config(lab, capacity, families))
    for family in families:
        stack.enter_context(Hold(lab.client, VIP[family], 1, rate=0))
    lab.daemon.apply(config(lab, capacity, families, draining=True))
    for family in families:
        stack.enter_context(Hold(lab.client, VIP[family], entries, busy=0, rate=0))


def exported_entries(daemon):
    return sum(len(base64.b64decode(service["flows"])) // EXPORTED_ENTRY_SIZE
               for service in daemon.api("GET", "/v1/handover")["services"])


def test_an_export_is_whole_while_flow_capacity_changes(make_lab, stack):
    lab = make_lab(2, servers=["echo"])
    lab.daemon.binary = BUILD / "sanitized/shuntd"
    start_handover(lab, stack, 1 << 20, entries=ENTRIES)

    def resize():
        for number in range(1, 13):
            lab.daemon.apply(config(lab, 1 << 20 + number % 2, draining=True))

    def export():
        counts, deadline = set(), time.monotonic() + 120
        while not resizing.done() and time.monotonic() < deadline:
            counts.add(exported_entries(lab.daemon))
        return counts

    with ThreadPoolExecutor() as pool:
        resizing = pool.submit(resize)
        exports = [pool.submit(export) for _ in range(2)]
    resizing.result()
    assert [each.result() for each in exports] == [{ENTRIES}] * 2


def test_a_refused_change_does_not_resize_it(make_lab):
    lab = make_lab(2, servers=())
    daemon = lab.daemon
    daemon.state_dir.mkdir()
    # Only the daemon's own mount namespace has the small disk.
    daemon.start(config(lab, 4096), wrapper=[
        "sh", "-ec", 'mount -t tmpfs -o size=256k tmpfs "$0"; exec "$@"', daemon.state_dir])
    filler = Path(f"/proc/{daemon.pid}/root{daemon.state_dir}/filler")
    run("dd", "if=/dev/zero", f"of={filler}", "bs=4k", "count=100", check=False)
    maps = inner_map_ids(lab.balancer)

    status, answer = daemon.request("PUT", "/v1/config", config(lab, 65536))
    assert status == 500 and "No space left" in answer["error"]
    assert daemon.status()["flows"]["capacity"] == 4096
    assert inner_map_ids(lab.balancer) == maps

    filler.unlink()
    daemon.apply(config(lab, 65536))
    assert daemon.status()["flows"]["capacity"] == 65536


def test_a_saved_size_that_no_longer_fits_does_not_keep_the_daemon_down(make_lab, stack):
    """The state is as after a crash between saving a smaller flow-capacity and moving to it."""
    lab = make_lab(2, servers=["echo"])
    daemon, state = lab.daemon, lab.daemon.state_dir / "state"
    start_handover(lab, stack, 8)
    saved = state.read_bytes()
    daemon.apply(config(lab, 65536, draining=True))
    hold = stack.enter_context(Hold(lab.client, VIP[4], ENTRIES, busy=0, rate=0))
    daemon.kill()
    state.write_bytes(saved)

    daemon.start()
    assert "keeps its size" in daemon.log() and daemon.status()["flows"]["capacity"] == 65536
    daemon.set_backend("v4", lab.backends[1].address[4], weight=2)
    assert hold.check().intact


@pytest.mark.parametrize("capacity, families, cause", [
    (65536, (4,), "not here"), (64, (4, 6), "do not fit")],
    ids=["no second service", "too many flows"])
def test_a_refused_import_leaves_no_entry(make_lab, stack, capacity, families, cause):
    """The importer has a handover of its own, or its sweep would remove the entries anyway."""
    peer, lab = make_lab(2, servers=["echo"]), make_lab(2, servers=["echo"])
    start_handover(peer, stack, 65536, (4, 6), ENTRIES)
    start_handover(lab, stack, capacity, families)
    export = peer.daemon.api("GET", "/v1/handover")

    status, answer = lab.daemon.request("PUT", "/v1/handover", export)
    assert status == 400 and cause in answer["error"]
    assert exported_entries(lab.daemon) == 0

    lab.daemon.apply(config(lab, 65536, (4, 6), draining=True))
    assert lab.daemon.api("PUT", "/v1/handover", export)["flows"] == 2 * ENTRIES
    assert exported_entries(lab.daemon) == 2 * ENTRIES
