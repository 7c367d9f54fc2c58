"""`shunt check` on the configs in the docs, and on files made to exhaust it."""
import re
import subprocess

import pytest
import yaml

from paths import BUILD, ROOT

MEMORY_CAP = 256 << 20
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("docs/man/*.[1-8]")])
BLOCK = re.compile(r"^(?:```\w*|\.EX)\n(.*?)^(?:```|\.EE)$", re.M | re.S)
TOP = "interfaces: [eth0]\n"


def check(text):
    return subprocess.run(["prlimit", f"--as={MEMORY_CAP}", "--cpu=20", BUILD / "shunt", "check",
                           "-"], input=text, text=True, capture_output=True, timeout=120)


def documented_configs():
    for path in sorted(ROOT.glob("docs/examples/*.yaml")):
        yield pytest.param(path.read_text(), id=path.name)
    for page in PAGES:
        for number, block in enumerate(BLOCK.findall(page.read_text()), 1):
            # A block of shell may write its config with a here-document.
            inner = re.search(r"<<-? ?'?(\w+)'?.*?\n(.*?)^\1$", block, re.M | re.S)
            text = inner[2] if inner else block
            if re.search(r"^interfaces:", text, re.M):
                yield pytest.param(text, id=f"{page.name}-{number}")


@pytest.mark.parametrize("text", documented_configs())
def test_documented_config_is_valid(text):
    result = check(text)
    assert result.returncode == 0, result.stderr


def test_example_is_valid_with_its_options_uncommented():
    text, count = re.subn(r"(?m)^( *)#(?=\w)", r"\1",
                          (ROOT / "docs/examples/shunt.yaml").read_text())
    result = check(text)
    assert count and result.returncode == 0, result.stderr


def test_references_list_exactly_the_keys():
    """A unit test holds everything.yaml to the daemon's own table of keys."""
    config = yaml.safe_load((ROOT / "tests/fixtures/everything.yaml").read_text())
    keys = set(config)
    for service in config["services"].values():
        backends = [backend for backend in service.get("backends", []) if isinstance(backend, dict)]
        keys.update(service, service["health"], *backends)
    page = (ROOT / "docs/config.md").read_text()
    manual = (ROOT / "docs/man/shunt.yaml.5").read_text().replace("\\-", "-")
    assert set(re.findall(r"(?m)^\| `([a-z-]+)` \|", page)) == keys
    assert set(re.findall(r"(?m)^\.TP\n\\fB([a-z-]+)", manual)) == keys


def multiplied(form):
    return "x-0: &a0 {a: 1}\n" + "".join(
        f"x-{n}: &a{n} " + form % ", ".join([f"*a{n - 1}"] * 10) + "\n" for n in range(1, 20))


def lists(item, count):
    return "".join(f"x-{n}: [" + f"{item}," * 90000 + "]\n" for n in range(count))


HOSTILE = {
    "size": (lambda: "#" * (32 << 20), "32 MiB"),
    "flow nesting": (lambda: "x-a: " + "[" * (1 << 20), "32 levels"),
    "block nesting": (lambda: "x-a:\n" + "- " * (1 << 20), "32 levels"),
    "aliases": (lambda: multiplied("[%s]"), "2000000 values"),
    "merges": (lambda: multiplied("{<<: [%s]}"), "2000000 values"),
    "long list": (lambda: "x-a: [" + "a," * (1 << 20) + "]", "limit is 100000"),
    "many lists": (lambda: lists("a", 30), "2000000 values"),
    "anchors": (lambda: lists("&a a", 2), "too many anchors"),
    "long text": (lambda: "hash-seed: " + "a" * (30 << 20), "limit is 1024"),
    "directives": (lambda: "...\n" + "".join(f"%TAG !t{n}! a\n" for n in range(200000)), "%TAG"),
}


@pytest.mark.parametrize("kind", HOSTILE)
def test_hostile_file_is_refused_under_a_memory_cap(kind):
    make, cause = HOSTILE[kind]
    result = check(TOP + make())
    assert result.returncode == 1 and cause in result.stderr, result.stderr
