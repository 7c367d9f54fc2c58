"""`make soak` and `make bench-http` run outside CI. These keep them in working order."""
import os
import re
import sys

import pytest
from soak import Sample, grown

from lab import ROOT
from lab.network import run


def run_script(name: str, *arguments: object) -> str:
    return run(sys.executable, ROOT / "tests/bench" / name, *arguments, timeout=300,
               env={**os.environ, "PYTHONPATH": str(ROOT / "scripts")}).stdout


def test_the_soak_tells_a_leak_from_a_passing_peak() -> None:
    assert grown([Sample(5000 + 9 * n, 20 + n % 3 * (n > 15), 9, 4, 900 + n)
                  for n in range(24)]) == []
    assert grown([Sample(5000 + 90 * n, 20, 9 + n // 12, 4, 900 * n) for n in range(24)]) == [
        "heap_kb", "bpf_handles", "flow_entries"]


@pytest.mark.usefixtures("network")
def test_the_soak_runs() -> None:
    rows = re.findall(r"^(?: +\d+){2}(?: +[1-9]\d*){4} +\d+$",
                      run_script("soak.py", "--seconds", 1, "--samples", 6), re.M)
    assert len(rows) == 6


@pytest.mark.usefixtures("network")
def test_the_http_benchmark_runs() -> None:
    output = run_script("http_load.py", "--rounds", 1, "--seconds", 1, "--workload", "keep-alive")
    assert re.findall(r"^  (\w+).*\d%", output, re.M) == ["direct", "Shunt", "Shunt", "HAProxy"]
