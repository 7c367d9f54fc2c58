"""The planner and the handover code keep their promise through random faults; see simulation.h."""
import json
import re
import subprocess

import pytest

from paths import BUILD, ROOT

EVENTS = 1_000_000

# Each puts one fault back into a copy of a file in user/model/.
FAULTS = {
    "a backend that fails forgets its flows": (
        "plan.c", "backend->state = BACKEND_SUSPECT;", "backend->state = BACKEND_DOWN;"),
    "backends that fail together count as lone failures": (
        "plan.c", "return some >= 2 && 2 * some > all;", "return some > all;"),
    "a claim runs down while nobody watches": (
        "plan.c", "if (grace && backend->since <", "if (false && backend->since <"),
    "a claim never ends": ("plan.c", "if (serving && has_come(", "if (false && has_come("),
    "a drained backend gets new flows": (
        "plan.c", "eligible && takes_new_flows(member->config)", "eligible && member->config"),
    "an idle TCP service has nothing to hand over": (
        "ageing.c", "config->protocol == IPPROTO_UDP && ", ""),
    "slots age while the link is down": (
        "handover.c", "MIN(age_of(&slot->quiet_since, ageing->now), ageing->most_quiet)",
        "age_of(&slot->quiet_since, ageing->now)"),
    "max-load takes live UDP flows for new ones": (
        "table_spec.c", "!pool->traits.tracked && tracked &&", "false &&"),
    "a new port's service starts from nothing": (
        "transition.c", "if (!share_a_backend(pool, heir->config))", "if (true)"),
    "a restart forgets the claims": (
        "rules.c", "backend->plan = backend->published = rule->plan;", ""),
}


def simulate(program, *arguments):
    return subprocess.run([program, *map(str, arguments)], text=True, timeout=300,
                          stdout=subprocess.PIPE, stderr=subprocess.STDOUT)


@pytest.mark.parametrize("build, events", [(BUILD, EVENTS), (BUILD / "sanitized", EVENTS // 5)],
                         ids=["release", "sanitized"])
def test_a_live_flow_keeps_its_backend(build, events):
    result = simulate(build / "tests/simulation", events)
    assert result.returncode == 0, result.stdout
    tally = json.loads(result.stdout)
    assert tally["events"] >= events
    # The oracle must have had work to do, and not have excused it all.
    assert tally["rode_out"] > events // 10 and tally["placed"] > events // 100
    assert 0 < tally["abandoned"] <= tally["excused"] < tally["kept"] // 20


@pytest.mark.parametrize("fault", FAULTS)
def test_it_fails_when_a_fault_is_put_back(fault, tmp_path):
    name, right, wrong = FAULTS[fault]
    source = (ROOT / "user/model" / name).read_text()
    assert source.count(right) == 1
    (tmp_path / name).write_text(source.replace(right, wrong))
    program = tmp_path / "simulation"
    subprocess.run(["cc", "-O1", "-D_GNU_SOURCE", f"-I{ROOT}/include", f"-I{ROOT}/user",
                    tmp_path / name, *(BUILD / "obj/tests/simulation").glob("*.o"),
                    BUILD / "libcore.a", BUILD / "libshunt.a", "-lyaml", "-ljansson", "-lxxhash",
                    "-lmd", "-lm", "-o", program], check=True)

    result = simulate(program, EVENTS)
    assert result.returncode == 1, result.stdout
    seed = re.search(r"FAILED with seed (\d+)", result.stdout)[1]
    assert simulate(program, 1, seed).stdout == result.stdout
