"""Draws the README's picture, in which the four clocks of the `paper` example converge.

`make picture` runs this. The samples come from `emulator.predict`, which gives the same rows as an exact run
on every host, so the picture changes only when the example, the model or matplotlib does.
"""

from collections import defaultdict
from pathlib import Path
from tempfile import TemporaryDirectory

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import emulator

PICTURE = Path(__file__).with_name("convergence.png")
SHOWN_NS = 200  # The run is longer, but the clocks have settled by now.
CAPACITY_FRAMES = 100  # of every buffer in the example
COLOURS = {"n1": "#0072b2", "n2": "#009e73", "n3": "#e69f00", "n4": "#d55e00"}
STYLE = {
    "font.size": 10,
    "axes.titlesize": 11,
    "axes.titlelocation": "left",
    "axes.titleweight": "bold",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#777777",
    "axes.grid": True,
    "axes.grid.axis": "y",
    "grid.color": "#e8e8e8",
    "lines.linewidth": 1.6,
}


def draw_clocks(axes: Axes, result: emulator.Result) -> None:
    """Plot each node's frequency, measured as the ticks between two samples over the time between them."""
    for node, colour in COLOURS.items():
        times_ns = []
        frequencies_ghz = []
        previous_tick = 0
        previous_ns = 0.0
        for row in result.clocks:
            if row.node != node:
                continue
            time_ns = row.time_s * 1e9
            times_ns.append(previous_ns)
            frequencies_ghz.append((row.tick - previous_tick) / (time_ns - previous_ns))
            previous_tick = row.tick
            previous_ns = time_ns
        axes.plot(
            times_ns, frequencies_ghz, color=colour, label=f"{node} starts at {frequencies_ghz[0]:.1f} GHz"
        )
    axes.set(title="Four clocks converge on one frequency", ylabel="frequency (GHz)", ylim=(1.0, 2.1))
    axes.legend(edgecolor="none", framealpha=1, reverse=True, fontsize=9, labelspacing=0.3)


def draw_buffers(axes: Axes, result: emulator.Result) -> None:
    """Plot each buffer's occupancy, in the colour of the node that reads from it."""
    times_ns: defaultdict[tuple[str, str], list[float]] = defaultdict(lambda: [0.0])
    occupancies: defaultdict[tuple[str, str], list[int]] = defaultdict(lambda: [CAPACITY_FRAMES // 2])
    for row in result.buffers:
        times_ns[row.source, row.target].append(row.time_s * 1e9)
        occupancies[row.source, row.target].append(row.occupancy)
    for source, target in times_ns:
        axes.plot(times_ns[source, target], occupancies[source, target], color=COLOURS[target])
    axes.set(title="No buffer runs empty or full", ylabel="frames in each buffer", ylim=(0, CAPACITY_FRAMES))
    axes.set_yticks(range(0, CAPACITY_FRAMES + 1, 25))


def main() -> None:
    with TemporaryDirectory() as folder, style.context(["default", STYLE]):
        result = emulator.predict("paper", out=Path(folder) / "paper", report=False)
        figure = Figure(figsize=(8.8, 2.8), layout="constrained")
        clocks, buffers = figure.subplots(1, 2)
        draw_clocks(clocks, result)
        draw_buffers(buffers, result)
        for axes in clocks, buffers:
            axes.set(xlabel="emulated time (ns)", xlim=(0, SHOWN_NS))
        figure.savefig(PICTURE, dpi=120, metadata={"Software": None})


if __name__ == "__main__":
    main()
