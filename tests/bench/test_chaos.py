"""The short form of `make chaos`: each fault once."""
import re

import pytest
from test_lab_benchmarks import run_script


@pytest.mark.usefixtures("network")
def test_no_connection_breaks_in_a_short_run() -> None:
    output = run_script("chaos.py", "--seconds", 30, "--connections", 1500, "--seed", 1)
    print(output)
    still_open = re.findall(r"([\d,]+) still open, 0 broken", output)
    assert int(still_open[0].replace(",", "")) >= 1500
