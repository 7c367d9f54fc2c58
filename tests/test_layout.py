"""`make lint` refuses an include that crosses one of the tree's boundaries."""
import shutil
import subprocess
import sys

import pytest

from paths import ROOT


def check(root):
    return subprocess.run([sys.executable, ROOT / "scripts/check_layout.py", root], text=True,
                          capture_output=True)


def test_the_tree_keeps_to_its_boundaries():
    result = check(ROOT)
    assert (result.returncode, result.stderr) == (0, "")


@pytest.mark.parametrize("file, line, complaint", [
    ("api/status.c", '#include "maps.h"', "user/api/status.c reaches maps.h"),
    ("reconcile/jobs.c", '#include "dataplane/pages.h"', "user/reconcile/jobs.c reaches maps.h"),
    ("cli/main.c", '#include "backend.h"', "only user/host/"),
    ("health/health.c", "#include <libmnl/libmnl.h>", "only user/net/"),
    ("model/plan.c", '#include "util/log.h"', "the model must stay pure"),
    ("model/plan.c", "int late = now_ms();", "reads the clock"),
    ("reconcile/steps.c", '#include "api/http.h"', "include each other"),
])
def test_a_crossing_is_refused(tmp_path, file, line, complaint):
    for folder in "user", "include":
        shutil.copytree(ROOT / folder, tmp_path / folder)
    with open(tmp_path / "user" / file, "a") as source:
        print(line, file=source)
    result = check(tmp_path)
    assert result.returncode == 1 and complaint in result.stderr
