"""Checks what the folders of user/ may include; docs/daemon.md gives the reasons.

usage: check_layout.py [ROOT]
"""
import re
import sys
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Iterator

INCLUDE = re.compile(r'^#include [<"](.+)[>"]', re.M)
# A header that matches may be reached, directly or through others, only from that folder.
PRIVATE = {r"maps\.h": "dataplane", r"backend\.h": "host", r"libmnl/.*": "net"}
# All that the model may reach besides itself.
PURE = re.compile(
    r"model/.*|config/types\.h|util/(address|base|error|list)\.h|shunt/shunt\.h|wire\.h"
    r"|(std(bool|def|int|lib)|string|sys/param|net/if|netinet/in|linux/types)\.h")
CLOCK = re.compile(r"\bnow_[mu]s\(")


def includes(path: Path) -> list[str]:
    return INCLUDE.findall(path.read_text())


def reached(root: Path, path: Path) -> set[str]:
    """The headers that a file includes, and those that they include."""
    found: set[str] = set()
    waiting = includes(path)
    while waiting:
        name = waiting.pop()
        if name not in found:
            found.add(name)
            waiting += [inner for folder in ("user", "include") if (root / folder / name).is_file()
                        for inner in includes(root / folder / name)]
    return found


def problems(root: Path) -> Iterator[str]:
    uses: dict[str, set[str]] = {}
    for path in sorted(root.glob("user/**/*.[ch]")):
        name = path.relative_to(root)
        folder = name.parts[1]
        uses.setdefault(folder, set()).update(
            header.split("/")[0] for header in includes(path) if (root / "user" / header).is_file())
        uses[folder].discard(folder)
        for header in sorted(reached(root, path)):
            for pattern, owner in PRIVATE.items():
                if re.fullmatch(pattern, header) and folder != owner:
                    yield f"{name} reaches {header}, which only user/{owner}/ may include"
            if folder == "model" and not PURE.fullmatch(header):
                yield f"{name} reaches {header}, and the model must stay pure"
        if folder == "model" and CLOCK.search(path.read_text()):
            yield f"{name} reads the clock, and the model must be given the time"
    try:
        TopologicalSorter(uses).prepare()
    except CycleError as error:
        yield f"these folders of user/ include each other: {', '.join(error.args[1][1:])}"


def main() -> int:
    found = list(problems(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parents[1]))
    for problem in found:
        print(problem, file=sys.stderr)
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
