"""libshunt as installed: the program in its guide, and what it exports and keeps."""
import os
import re
import subprocess

import pytest

from hash_tool import lookup, write_nodes
from paths import BUILD, ROOT


def output(*command, **options):
    return subprocess.run(command, check=True, text=True, stdout=subprocess.PIPE, timeout=300,
                          **options).stdout


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    prefix = tmp_path_factory.mktemp("prefix")
    output("make", "install", f"B={os.path.relpath(BUILD, ROOT)}", f"PREFIX={prefix}",
           cwd=ROOT)
    return prefix


@pytest.mark.parametrize("static", [False, True], ids=["shared", "static"])
def test_the_guides_program_builds_and_agrees_with_the_command_line(prefix, tmp_path, static):
    guide = (ROOT / "docs/library.md").read_text()
    program = re.search(r"```c\n(.*?)```", guide, re.S)[1]
    commands = re.findall(r"^cc .*", guide, re.M)
    (tmp_path / "where.c").write_text(program)
    [package] = prefix.rglob("shunt.pc")
    output("sh", "-c", commands[static] + " -Wall -Wextra -Werror", cwd=tmp_path,
           env={**os.environ, "PKG_CONFIG_PATH": str(package.parent)})
    nodes = write_nodes(tmp_path / "nodes", {"cache-a": 1, "cache-b": 1, "cache-c": 2})
    libraries = {} if static else {"LD_LIBRARY_PATH": str(package.parent.parent)}

    assert len([line for line in program.splitlines() if line]) <= 10
    assert [output(tmp_path / "where", env=libraries).split()] == lookup(nodes, "maglev",
                                                                         ["user:42"])


def symbols(*args):
    listing = output("nm", "--defined-only", "--format=posix", *args)
    return {line.split()[0] for line in listing.splitlines() if not line.endswith(":")}


def test_only_the_header_is_exported():
    header = (ROOT / "include/shunt/shunt.h").read_text()
    declared = set(re.findall(r"^SHUNT_API .*?(shunt_\w+)\(", header, re.M))
    assert symbols("--dynamic", BUILD / "libshunt.so") == declared
    assert all(name.startswith("shunt_") for name in symbols("-g", BUILD / "libshunt.a"))
    assert all(name + "(" in (ROOT / "docs/library.md").read_text() for name in declared)


def test_there_is_no_global_state():
    sizes = re.findall(r"^\.t?(?:data|bss)(?:\.rel|\.rel\.local)? +(\d+)",
                       output("size", "-A", BUILD / "libshunt.a"), re.M)
    assert set(sizes) == {"0"}
