"""Runs each cmocka program, as built for release and under ASan and UBSan."""
import subprocess

import pytest

from paths import BUILD, ROOT

PROGRAMS = sorted(path.stem for path in (ROOT / "tests/unit").glob("test_*.c"))


@pytest.mark.parametrize("build", [BUILD, BUILD / "sanitized"], ids=["release", "sanitized"])
@pytest.mark.parametrize("program", PROGRAMS)
def test_program(program, build):
    result = subprocess.run([build / "tests" / program], cwd=ROOT, timeout=120, text=True,
                            errors="replace", stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    assert result.returncode == 0, result.stdout
    assert "[       OK ]" in result.stdout
