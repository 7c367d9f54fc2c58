"""Draws what `make bench ARGS="--json FILE"` measured: plot_packet_cost.py FILE PICTURE"""
import json
import sys
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt

SERIES = {"Shunt": ("Shunt", "#0072b2"), "Katran": ("Katran", "#e69f00"),
          "bypassed": ("Katran, flow table bypassed", "#999999")}
BAR = 0.27


def main() -> None:
    results = json.loads(Path(sys.argv[1]).read_text())
    rows = {name: costs for name, costs in results.items() if "Katran" in costs}
    matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "shunt"})
    figure, axes = plt.subplots(figsize=(8, 5.5), layout="constrained")
    for offset, (key, (label, colour)) in enumerate(SERIES.items()):
        bars = [(number + (offset - 1) * BAR, costs[key])
                for number, costs in enumerate(rows.values()) if key in costs]
        drawn = axes.barh(*zip(*bars), height=BAR, label=label, color=colour)
        axes.bar_label(drawn, fmt="%.0f", padding=2, fontsize=8)
    axes.set_yticks(range(len(rows)), rows)
    axes.invert_yaxis()
    axes.set_xlabel("nanoseconds a packet; shorter is better")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="upper right")
    figure.savefig(sys.argv[2], metadata={"Date": None})


if __name__ == "__main__":
    main()
