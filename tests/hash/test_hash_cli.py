"""`shunt hash`, as a user at a shell meets it."""
import json
import math
import os
import pty
import select
import subprocess
from collections import Counter

import pytest

from hash_tool import ALGORITHMS, COMMAND, lines, lookup, rows, run, table, write_nodes

KEYS = [f"key {number}" for number in range(2000)]
NAMES = [f"cache-{number}" for number in range(6)]


@pytest.fixture
def nodes(tmp_path):
    return write_nodes(tmp_path / "nodes", NAMES)


@pytest.fixture
def changed(tmp_path):
    return write_nodes(tmp_path / "changed", NAMES[:2] + NAMES[3:] + ["new-1", "new-2"])


def json_lines(*args, stdin):
    return [json.loads(line) for line in run(*args, "--json", stdin=stdin).stdout.splitlines()]


def test_table_is_envoys_and_raw_keys_index_it(tmp_path):
    names = [f"127.0.0.1:{port}" for port in range(90, 96)]
    nodes = write_nodes(tmp_path / "nodes", names[::-1])
    slots = [names[i] for i in (2, 4, 0, 1, 5, 0, 3)]
    keys = [*range(10), 2**64 - 1]

    assert table(nodes, "maglev", "--size", 7) == slots
    assert json_lines("table", "--nodes", nodes, "--size", 7, stdin=b"") == [
        {"size": 7, "slots": slots}]
    assert lookup(nodes, "maglev", keys, "--size", 7, "--raw") == [[slots[k % 7]] for k in keys]


@pytest.mark.parametrize("algorithm", ["jump", "modulo"])
def test_nodes_are_numbered_in_file_order(tmp_path, algorithm):
    nodes = write_nodes(tmp_path / "nodes", range(100))
    expected = [0, 55, 62, 8, 45, 59, 86, 97, 82, 59] if algorithm == "jump" else range(10)
    assert lookup(nodes, algorithm, range(10), "--raw") == [[str(node)] for node in expected]


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("options", [[], ["--replicas", 3], ["--max-load", 1.05]])
def test_plan_turns_the_old_placement_into_the_new(nodes, changed, algorithm, options):
    held = dict(zip(KEYS, map(set, lookup(nodes, algorithm, KEYS, *options))))
    result = run("plan", "--nodes", nodes, "--to", changed, "--algorithm", algorithm, *options,
                 stdin=lines(KEYS))
    moves = [line.split("\t") for line in result.stdout.decode().splitlines()]
    for key, source, target in moves:
        assert target not in held[key]
        held[key].remove(source)
        held[key].add(target)

    after = lookup(nodes, algorithm, KEYS, "--to", changed, *options)
    assert list(held.values()) == list(map(set, after))
    assert (after == lookup(changed, algorithm, KEYS, *options)) == (algorithm != "slots")
    assert f"{len(moves)} of {sum(map(len, after))} " in result.stderr.decode()
    assert "28.57%" in result.stderr.decode()


def test_slots_remember_earlier_changes(tmp_path):
    three, four, five = (write_nodes(tmp_path / str(n), "edcba"[:n]) for n in (3, 4, 5))
    result = run("plan", "--nodes", three, "--to", four, "--to", five, "--algorithm", "slots",
                 "--raw", "--json", stdin=lines(range(16384)))
    before = table(three, "slots", "--to", four)

    assert json.loads(result.stderr) == {"keys": 16384, "moves": 3276, "least": 0.2, "slots": 3276}
    for move in map(json.loads, result.stdout.splitlines()):
        assert (move["from"], move["to"]) == (before[int(move["key"])], "a")


@pytest.mark.parametrize("names, warns", [
    (NAMES + ["new"], False), (NAMES[:-2], False), (NAMES[:-1] + ["new"], False),
    (NAMES[1:], True), (["new"] + NAMES, True), (NAMES[::-1], True),
    (NAMES[:2] + ["cache-2 0"] + NAMES[3:], True)])
def test_jump_warns_of_a_change_that_is_not_at_the_end(tmp_path, nodes, names, warns):
    result = run("plan", "--nodes", nodes, "--to", write_nodes(tmp_path / "to", names),
                 "--algorithm", "jump")
    assert (b"not at the end" in result.stderr) == warns


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_max_load_bounds_a_hot_key_and_keeps_replicas_distinct(nodes, algorithm):
    answers = lookup(nodes, algorithm, ["hot"] * 1000 + KEYS[:200], "--max-load", 1.25,
                     "--replicas", 3)
    assert max(Counter(answer[0] for answer in answers).values()) <= math.ceil(1.25 * 1200 / 6)
    assert all(len(set(answer)) == 3 for answer in answers)


def test_keys_lose_their_framing_and_nothing_else():
    result = run("keyslot", stdin=b"\xef\xbb\xbfsomekey\r\n\n somekey\nfoo{hash_tag}")
    assert result.stdout == b"somekey\t11058\n\t0\n somekey\t4186\nfoo{hash_tag}\t2515\n"


def test_any_key_and_name_survive_json(tmp_path):
    nodes = write_nodes(tmp_path / "nodes", ['é"\\'])
    assert json_lines("lookup", "--nodes", nodes, stdin=b'a"\t\0\n\xff\n') == [
        {"key": 'a"\t\0', "nodes": ['é"\\']}, {"key_hex": "ff", "nodes": ['é"\\']}]
    assert json_lines("keyslot", stdin=b"somekey\n") == [{"key": "somekey", "slot": 11058}]


def test_each_answer_comes_before_the_next_key_is_sent():
    with subprocess.Popen(COMMAND + ["keyslot"], stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                          bufsize=0) as process:
        for _ in range(2):
            process.stdin.write(b"somekey\n")
            assert select.select([process.stdout], [], [], 30)[0]
            assert process.stdout.readline() == b"somekey\t11058\n"


def test_a_plan_that_cannot_be_written_fails_with_no_summary(nodes, changed):
    with open("/dev/full", "wb") as full:
        result = subprocess.run(COMMAND + ["plan", "--nodes", nodes, "--to", changed], timeout=60,
                                input=lines(KEYS[:50]), stdout=full, stderr=subprocess.PIPE)
    assert result.returncode == 1
    assert b"cannot write" in result.stderr and b"keys move" not in result.stderr


def on_a_terminal(*args, stdin=b""):
    ours, theirs = pty.openpty()
    with open(ours, "rb", buffering=0) as screen, open(theirs, "wb", buffering=0) as terminal:
        subprocess.run(COMMAND + list(args), input=stdin, stdout=terminal, check=True, timeout=60,
                       env={**os.environ, "NO_COLOR": "1"})
        terminal.write(b"\0")
        return b"".join(iter(lambda: screen.read(1), b"\0")).decode()


def test_a_key_cannot_steer_the_terminal():
    assert on_a_terminal("keyslot", stdin=b"\x1b[2J\0{hash_tag}\n") == "?[2J?{hash_tag}\t2515\r\n"


def test_compare_has_bars_only_on_a_terminal(nodes):
    args = ["compare", "--nodes", nodes, "--keys", "2000"]
    plain, screen = [row[0] for row in rows(*args)], on_a_terminal(*args)
    assert [line.split()[0] for line in plain[1:10]] == ALGORITHMS + ["minimum"]
    assert "".join(plain).isascii() and "█" in screen
    assert max(map(len, screen.splitlines())) <= 80


def compare(nodes):
    [report] = json_lines("compare", "--nodes", nodes, "--keys", 30000, stdin=b"")
    return report, {result["name"]: result for result in report["algorithms"]}


def test_compare_measures(nodes):
    report, results = compare(nodes)
    assert [report["join_minimum"], report["leave_minimum"]] == pytest.approx([1 / 7, 1 / 6], 1e-4)
    assert list(results) == ALGORITHMS
    for name, result in results.items():
        assert 1 <= result["peak_to_mean"] < (1.3 if name in ("ring", "ketama") else 1.05)
        assert result["join_moved"] == pytest.approx(6 / 7 if name == "modulo" else 1 / 7, abs=0.04)
        assert (result["leave_moved"] > 0.5) == (name in ("jump", "modulo"))
        assert result["lookup_ns"] > 0 and result["build_ms"] >= 0
    assert results["maglev"]["bytes"] > 4 * 65537 > results["ring"]["bytes"] > 8 * 150 * 6


def test_compare_goes_on_past_what_it_cannot_measure(tmp_path):
    report, results = compare(write_nodes(tmp_path / "nodes", {"idle": 0, "only": 2}))
    assert "no weights" in results["jump"]["error"]
    assert results["ring"]["peak_to_mean"] == 1
    assert report["leave_minimum"] is None and results["ring"]["leave_moved"] is None


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_nodes_file_from_windows_gives_the_same_table(tmp_path, encoding):
    (tmp_path / "saved").write_bytes("# ours\r\n\r\ncafé\t2\r\nb \r\n".encode(encoding))
    plain = write_nodes(tmp_path / "plain", {"café": 2, "b": 1})
    assert table(tmp_path / "saved", "ring", "--size", 101) == table(plain, "ring", "--size", 101)


@pytest.mark.parametrize("args, text, stdin, status, message", [
    ("table", "a\nb\na", b"", 1, "nodes:3: duplicate node 'a'"),
    ("table --algorithm jump", "a\n\nb 2", b"", 1, "nodes:3: jump takes no weights"),
    ("table --size 100", "a", b"", 1, "97 and 101"),
    ("table --size 2000000011", "a", b"", 1, "too large"),
    ("compare --size 100", "a", b"", 1, "97 and 101"),
    ("lookup --size 2", "a\nb\nc", b"", 1, "too small"),
    ("lookup --replicas 2", "a\nb 0", b"", 1, "2 replicas need 2 nodes"),
    ("lookup --raw", "a", b"\n-1\n", 1, "stdin:2: with --raw"),
    ("lookup --raw", "a", b"18446744073709551616", 1, "stdin:1: with --raw"),
    ("lookup --raw", "a", b"1x", 1, "stdin:1: with --raw"),
    ("lookup", "a", "key\n".encode("utf-16"), 1, "iconv"),
    ("plan --to /nonexistent", "a", b"", 1, "cannot read /nonexistent"),
    ("plan", "a", b"", 2, "needs --to"),
    ("lookup --algorithm hrw", "a", b"", 2, ", ".join(ALGORITHMS)),
    ("lookup --max-load 0.9", "a", b"", 2, "such as 1.25"),
    ("lookup --max-load 1,25", "a", b"", 2, "such as 1.25"),
    ("table --replicas 2", "a", b"", 2, "not an option"),
    ("lookup --vnodes 9", "a", b"", 0, "no effect on maglev"),
    ("lookup --algorithm ketama", "a:11211", b"", 0, "write 'a'"),
])
def test_errors_and_warnings_name_the_cause(tmp_path, args, text, stdin, status, message):
    nodes = write_nodes(tmp_path / "nodes", [text])
    result = run(*args.split(), "--nodes", nodes, stdin=stdin, status=status)
    assert message in result.stderr.decode()
    assert result.stdout == b""
