"""`make demo`: what it shows, and that it leaves nothing behind unless it is asked to."""
import os
import re
import signal
import subprocess
import tempfile
from pathlib import Path

import pytest

from lab import BUILD, ROOT, wait_for
from lab.network import REMOVE, run

DEMO = ["make", "--no-print-directory", "demo", f"B={os.path.relpath(BUILD, ROOT)}"]


@pytest.fixture
def scratch(network, monkeypatch):
    """The directory in which the demo makes that of its lab."""
    with tempfile.TemporaryDirectory(prefix="") as path:
        monkeypatch.setenv("TMPDIR", path)
        yield Path(path)
        for left in Path(path).iterdir():
            run(REMOVE, left, check=False)


def traces(scratch):
    """Paths that exist for as long as the demo's lab, or any process in it, does."""
    [directory] = scratch.iterdir()
    namespaces = (directory / "namespaces").read_text().split()
    pids = [pid for name in namespaces for pid in run("ip", "netns", "pids", name).stdout.split()]
    assert len(namespaces) == 7 and len(pids) >= 5
    return [directory, *(Path("/run/netns", name) for name in namespaces),
            *(Path("/proc", pid, "ns/net") for pid in pids)]


def test_demo_shows_even_shares_and_few_moves(scratch):
    output = run(*DEMO, cwd=ROOT, timeout=300).stdout
    assert "in native mode" in output
    counts = [int(count) for count in re.findall(r"^ +backend\d +(\d+) ", output, re.M)]
    before, after = counts[:4], counts[4:]
    # Five standard deviations around a quarter and a third of 2,000.
    assert sum(before) == 2000 and all(400 < count < 600 for count in before)
    assert sum(after) == 2000 and all(560 < count < 775 for count in after[:3]) and after[3] == 0
    assert re.search(rf" {before[3]} flows .* had to move", output)
    assert int(re.search(r"(\d+) flows .* moved between", output)[1]) < 20
    assert max(len(line) for line in output.splitlines()) <= 80
    assert not list(scratch.iterdir())


def test_ctrl_c_removes_the_lab(scratch):
    with subprocess.Popen(DEMO, cwd=ROOT, stdout=subprocess.PIPE, text=True,
                          start_new_session=True) as make:
        assert any(line.startswith("3.") for line in make.stdout)
        os.killpg(make.pid, signal.SIGSTOP)
        try:
            left = traces(scratch)
        finally:
            os.killpg(make.pid, signal.SIGINT)
            os.killpg(make.pid, signal.SIGCONT)
        assert "Interrupted" in make.stdout.read()
    assert make.returncode != 0
    wait_for(lambda: not any(trace.exists() for trace in left), "the clean-up")


def test_keep_leaves_a_lab_and_the_commands_that_it_prints_work(scratch):
    output = run(*DEMO, "KEEP=1", cwd=ROOT, timeout=300).stdout
    play, remove = output.split("try:")[1].split("To remove it:")
    left = traces(scratch)
    assert re.search(r"^backend[234]\n\Z", run("bash", "-ec", play, cwd=ROOT).stdout, re.M)
    run("bash", "-ec", remove, cwd=ROOT)
    wait_for(lambda: not any(trace.exists() for trace in left), "the clean-up")
