"""Runs each fuzz target briefly, from its seeds. `make fuzz` is the long run."""
import re
import subprocess

import pytest

from paths import BUILD, ROOT

HERE = ROOT / "tests/fuzz"
RUNS = 10000


@pytest.mark.parametrize("target", sorted(path.stem[5:] for path in HERE.glob("fuzz_*.c")))
def test_target(target, tmp_path):
    result = subprocess.run(
        [BUILD / "fuzz" / target, f"-runs={RUNS}", "-seed=1", "-max_len=4096",
         f"-dict={HERE}/words.dict", f"-artifact_prefix={tmp_path}/", tmp_path,
         HERE / "seeds" / target],
        timeout=300, text=True, errors="replace", stderr=subprocess.PIPE)
    assert result.returncode == 0, result.stderr[-8000:]
    assert re.search(r"seed corpus: files: [1-9]", result.stderr)
    assert f"Done {RUNS} runs" in result.stderr
