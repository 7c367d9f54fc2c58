"""Draws docs/hashing.md's plots and prints their figures: plot_hashing.py LIBSHUNT DIR [png]"""
import ctypes
import random
import statistics
import sys
from collections import Counter
from pathlib import Path
from typing import Any, Iterable

import matplotlib
import matplotlib.pyplot as plt

BACKENDS = 1000
SIZES = (65537, 655373)
# Figure 11 of the Maglev paper: the capacity to overprovision, in percent.
PAPER = {("ring", 65537): 29.7, ("rendezvous", 65537): 49.5,
         ("ring", 655373): 10.3, ("rendezvous", 655373): 12.3}
PAPER_VNODES = 1000
BALANCE_SAMPLES = 30
REMOVED = (1, 2, 5, 10, 15, 20, 25, 30)
# Ring and rendezvous move the leavers' slots and no others, so they hardly vary.
REMOVAL_SAMPLES = {"maglev": 10, "maglev-lockstep": 10, "ring": 2, "rendezvous": 2}
COLOURS = {"maglev": "#0072b2", "maglev-lockstep": "#009e73", "ring": "#e69f00",
           "rendezvous": "#cc79a7"}


class Node(ctypes.Structure):
    _fields_ = [("name", ctypes.c_char_p), ("weight", ctypes.c_uint32)]


class Library:
    def __init__(self, path: Path) -> None:
        self.shunt = ctypes.CDLL(str(path.resolve()))

    def table(self, algorithm: str, size: int, seed: int, without: Iterable[int] = ()) -> list[int]:
        """Each slot's backend. Each seed names the backends differently."""
        nodes = (Node * BACKENDS)(*(Node(f"2001:db8:{seed:x}::{i + 1:x}".encode(), 1)
                                    for i in range(BACKENDS)))
        for index in without:
            nodes[index].weight = 0
        options = (ctypes.c_uint32 * 3)(self.shunt.shunt_algorithm_from_name(algorithm.encode()),
                                        size, PAPER_VNODES)
        slots = (ctypes.c_uint32 * size)()
        error = ctypes.create_string_buffer(256)
        if self.shunt.shunt_fill_table(nodes, ctypes.c_size_t(BACKENDS), options, slots, error):
            sys.exit(error.value.decode())
        return slots[:]


def overprovision(table: list[int]) -> float:
    return 100 * (max(Counter(table).values()) * BACKENDS / len(table) - 1)


def draw_balance(axes: Any, library: Library, size: int) -> None:
    for x, algorithm in enumerate(COLOURS):
        samples = [overprovision(library.table(algorithm, size, seed))
                   for seed in range(BALANCE_SAMPLES)]
        mean, paper = statistics.mean(samples), PAPER.get((algorithm, size))
        print(f"overprovision {algorithm:16} {size:7} mean {mean:5.1f}%, from {min(samples):.1f}"
              f" to {max(samples):.1f}; the paper: {paper}")
        axes.bar(x, mean, 0.6, color=COLOURS[algorithm])
        axes.errorbar(x, mean, [[max(mean - min(samples), 0)], [max(max(samples) - mean, 0)]],
                      color="black", linewidth=1, capsize=3,
                      label=None if x else f"range of {BALANCE_SAMPLES} sets of names")
        axes.text(x, max(samples) + 1, f"{mean:.1f}%", ha="center")
        if paper:
            axes.plot(x, paper, "D", color="white", markeredgecolor="black", zorder=3,
                      label="the Maglev paper" if algorithm == "ring" else None)
    axes.margins(y=0.12)
    axes.set_xticks(range(len(COLOURS)), [name.replace("-", "-\n") for name in COLOURS])
    axes.set_ylabel("fullest backend, % above the mean")


def disruption(library: Library, algorithm: str, size: int) -> list[float]:
    """The percentage of slots that change owner, for each count in REMOVED."""
    changed: Counter[int] = Counter()
    for seed in range(REMOVAL_SAMPLES[algorithm]):
        before = library.table(algorithm, size, seed)
        leavers = random.Random(seed).sample(range(BACKENDS), max(REMOVED))
        for count in REMOVED:
            after = library.table(algorithm, size, seed, leavers[:count])
            changed[count] += sum(map(int.__ne__, before, after))
    return [100 * changed[count] / (REMOVAL_SAMPLES[algorithm] * size) for count in REMOVED]


def draw_disruption(axes: Any, library: Library, size: int) -> None:
    least = [100 * count / BACKENDS for count in REMOVED]
    for algorithm, style in zip(COLOURS, ("o-", "s-", "^", "x")):
        shares = disruption(library, algorithm, size)
        print(f"disruption    {algorithm:16} {size:7}",
              *(f"{count}: {share:.2f}%" for count, share in zip(REMOVED, shares)))
        axes.plot(REMOVED, shares, style, color=COLOURS[algorithm], markersize=5, label=algorithm)
    axes.plot(REMOVED, least, "--", color="grey", linewidth=1, zorder=1, label="the minimum")
    axes.set_xlabel(f"backends removed, of {BACKENDS:,}")
    axes.set_ylabel("slots that change owner, %")
    axes.grid(alpha=0.3)


def main(library_path: str, directory: str, suffix: str = "svg") -> None:
    # Text stays text, and the same figures give the same file.
    matplotlib.use("agg")
    matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "shunt",
                                "axes.spines.top": False, "axes.spines.right": False})
    library = Library(Path(library_path))
    for name, draw in (("balance", draw_balance), ("disruption", draw_disruption)):
        figure, panels = plt.subplots(1, len(SIZES), sharey=True, figsize=(9, 3.8),
                                      layout="constrained")
        for axes, size in zip(panels, SIZES):
            draw(axes, library, size)
            axes.set_title(f"{size} slots")
            axes.label_outer()
        panels[0].set_ylim(bottom=0)
        panels[-1].legend(frameon=False, loc="upper left")
        figure.savefig(Path(directory) / f"hashing-{name}.{suffix}", metadata={"Date": None})


if __name__ == "__main__":
    main(*sys.argv[1:])
