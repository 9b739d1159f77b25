"""The paper's nine figures."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from experiments.faux.measuring import BATCHED, CUT_SHORT, FULL, REPEATS
from experiments.faux.published import EXAMPLE, GAIN_OF_B, GENERATIONS, PATTERN_SECONDS, TABLE_6
from experiments.records import Rows, under
from experiments.report import paper_style
from experiments.timing import interval
from factor.relationship.recursion import PROCEDURES
from mace.reports.plots import COLOURS, GREY, MARKERS, new_figure

Drawing = Callable[[], Figure]
_GENERATIONS = "Extracted generations"
_SELECTED = "Selected animals (thousands)"
_PLACES = {"B": (0, 3), "A": (1, 3), "C": (0.5, 2), "J": (1.5, 2), "D": (2.5, 2), "F": (0, 1),
           "E": (1.5, 1), "H": (3, 1), "K": (-0.3, 0), "G": (0.8, 0), "L": (1.8, 0),
           "I": (3, 0)}  # fmt: skip
_PROCEDURE_COLOURS = (GREY, COLOURS[4], COLOURS[0])


def _scenarios(rows: Rows) -> Iterator[tuple[int, Any, dict[str, Any]]]:
    for size, colour, marker in zip(GAIN_OF_B, COLOURS, MARKERS, strict=False):
        label = f"{rows[f'sparsity | {size}']['selected']:,} selected"
        yield (
            size,
            rows[f"depth | {size}"],
            {"label": label, "color": colour, "marker": marker, "markersize": 4},
        )


def _by_generation(panel: Any, label: str, legend: str = "best") -> None:
    panel.set(xlabel=_GENERATIONS, ylabel=label)
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.legend(frameon=False, fontsize=8, loc=legend)


def example() -> Figure:
    names = list(EXAMPLE)
    graph = nx.DiGraph((names[p - 1], name) for name, row in EXAMPLE.items() for p in row[:2] if p)
    figure, (panel,) = new_figure()
    for selected, shape, colour in ((True, "s", COLOURS[5]), (False, "o", "white")):
        nodes = [name for name, row in EXAMPLE.items() if row[2] == selected]
        nx.draw_networkx_nodes(
            graph, _PLACES, nodes, 450, colour, shape, ax=panel, edgecolors="black"
        )
    nx.draw_networkx_edges(graph, _PLACES, ax=panel, node_size=700)
    nx.draw_networkx_labels(graph, _PLACES, ax=panel)
    panel.set_axis_off()
    return figure


def extraction(rows: Rows) -> Figure:
    figure, (animals, share) = new_figure(1, 2)
    for size, depth, style in _scenarios(rows):
        extracted, theirs = np.array(depth["extracted"]), paper_style(style["color"])
        animals.plot(extracted / 1000, **style)
        animals.plot(GENERATIONS[size], TABLE_6[size] / 1000, **theirs)
        share.plot(100 * extracted[0] / extracted, **style)
        share.plot(GENERATIONS[size], 100 * size / TABLE_6[size], **theirs)
    _by_generation(animals, "Extracted animals (thousands)")
    _by_generation(share, "Selected among them (%)")
    return figure


def _with_intervals(panel: Any, x: Any, repeated: list[list[float]], **style: Any) -> None:
    means, halves = [np.mean(each) for each in repeated], [interval(each) for each in repeated]
    panel.errorbar(x, means, halves, **{"markersize": 4, "elinewidth": 0.8} | style)


def times(rows: Rows) -> Figure:
    """Their algorithms and our routes stand apart, as they may come from different setups."""
    figure, axes = new_figure(2, 3, size=(3.3, 2.8))
    deepest = len(rows[f"depth | {CUT_SHORT[0]}"]["norm"]) - 1
    _their_times(axes[0], under(rows, f"published | {CUT_SHORT[0]}"), deepest)
    _their_whole_pedigree(axes[1], axes[2], rows)
    for panel, (size, depth, style) in zip(axes[3:], _scenarios(rows), strict=True):
        deepest = len(depth["norm"]) - 1
        for method, depths in BATCHED.items():
            seconds = [rows[f"time | {size} | {method} | {g}"]["seconds"] for g in depths]
            panel.plot([deepest if g == FULL else g for g in depths], seconds, label=method)
        for key, label in (("lapack", "LAPACK"), ("schur", "schur")):
            panel.plot(deepest, rows[f"race | {size}"][key], linestyle="", label=label)
        panel.set(title=f"Ours, {style['label']}", ylim=(0, 1.1 * panel.get_ylim()[1]))
        _by_generation(panel, "Time (s)", "lower center")
    return figure


def _their_times(panel: Any, by_depth: Rows, deepest: int) -> None:
    depths = [g for g in map(str, (*CUT_SHORT[1], FULL)) if g in by_depth]
    x = [deepest if g == FULL else int(g) for g in depths]
    for name in "AB":
        label = f"Algorithm {name}" + ": not measured" * (not depths)
        _with_intervals(panel, x, [by_depth[g][name] for g in depths], label=label)
    panel.set(title="Theirs, the smallest selection", ylim=(0, None))
    _by_generation(panel, "Time (s)", "lower center")


def _their_whole_pedigree(seconds: Any, gains: Any, rows: Rows) -> None:
    timed = [rows[key] for size in REPEATS if (key := f"published | {size} | {FULL}") in rows]
    x = [row["selected"] / 1000 for row in timed]
    for name in "AB":
        _with_intervals(seconds, x, [row[name] for row in timed], label=f"Algorithm {name}")
    _with_intervals(gains, x, [list(np.divide(row["A"], row["B"])) for row in timed], label="ours")
    sizes = [rows[f"sparsity | {size}"]["selected"] / 1000 for size in GAIN_OF_B]
    gains.plot(sizes, list(GAIN_OF_B.values()), label="paper", **paper_style("black"))
    for panel, label in ((seconds, "Time (s)"), (gains, "Time of A / time of B")):
        panel.set(title="Theirs, the whole pedigree", xlabel=_SELECTED, ylabel=label)
    seconds.legend(frameon=False, fontsize=8)
    gains.legend(frameon=False, fontsize=8, loc="lower right")


def norms(rows: Rows) -> Figure:
    figure, (panel,) = new_figure()
    for _, depth, style in _scenarios(rows):
        panel.semilogy(depth["norm"][:-1], **style)
    panel.plot(14, 1e-13, label="paper: less than this", **paper_style("black"))
    _by_generation(panel, "Squared relative error N")
    return figure


def pattern_times(rows: Rows) -> Figure:
    figure, (theirs, ours) = new_figure(1, 2)
    for size, depth, style in _scenarios(rows):
        seconds = rows.get(f"published pattern | {size}", {"seconds": []})["seconds"]
        _with_intervals(theirs, range(len(seconds)), seconds, **style)
        theirs.plot(0, PATTERN_SECONDS[size], **paper_style(style["color"]))
        ours.plot(depth["pattern_seconds"], **style)
    title = "Their algorithm" + ": not measured" * (not theirs.dataLim.width > 0)
    for panel, name in ((theirs, title), (ours, "Our elimination tree")):
        panel.set(title=name, ylim=(0, 1.3 * panel.get_ylim()[1]))
        _by_generation(panel, "Time for the pattern (s)", "upper left")
    return figure


def _over_sizes(rows: Rows, key: str) -> Any:
    return np.array([rows[f"sparsity | {size}"][key] for size in TABLE_6])


def sparsity(rows: Rows) -> Figure:
    figure, (by_share, by_number) = new_figure(1, 2, sharey=True)
    selected, zeros = _over_sizes(rows, "selected"), 100 * _over_sizes(rows, "sparsity")
    by_share.plot(100 * selected / _over_sizes(rows, "extracted"), zeros)
    by_number.plot(selected / 1000, zeros)
    by_share.set(
        xlabel="Selected among the extracted (%)", ylabel="Zeros in the triangle (%)", ylim=(0, 100)
    )
    beyond = rows["sparsity | 32000"]["selected"] / 1000
    by_number.plot(beyond, 50, label="paper: more from here on", **paper_style("black"))
    by_number.set(xlabel=_SELECTED)
    by_number.legend(frameon=False, fontsize=8)
    return figure


def contributors(rows: Rows) -> Figure:
    figure, (panel,) = new_figure()
    panel.plot(_over_sizes(rows, "selected") / 1000, _over_sizes(rows, "contributors"))
    panel.set(xlabel=_SELECTED, ylabel="Mean contributors in a row", ylim=(0, None))
    return figure


def _stack(panel: Any, x: Any, shares: Any, label: str) -> None:
    panel.stackplot(x, 100 * np.transpose(shares), labels=PROCEDURES, colors=_PROCEDURE_COLOURS)
    panel.set(xlabel=label, ylabel="Rows (%)", xlim=(x[0], x[-1]), ylim=(0, 100))
    panel.legend(fontsize=8, loc="upper right", framealpha=1)


def procedures_by_row(rows: Rows) -> Figure:
    figure, axes = new_figure(1, 3, size=(3.3, 3.0))
    for panel, (size, _, style) in zip(axes, _scenarios(rows), strict=True):
        row = rows[f"sparsity | {size}"]
        _stack(
            panel,
            np.linspace(0, row["selected"], len(row["procedures_along"])),
            row["procedures_along"],
            "Row",
        )
        panel.set_title(style["label"])
    return figure


def procedures_by_size(rows: Rows) -> Figure:
    figure, (panel,) = new_figure()
    shares = [list(each.values()) for each in _over_sizes(rows, "procedures")]
    _stack(panel, _over_sizes(rows, "selected") / 1000, shares, _SELECTED)
    return figure


def real_norms(real: Rows) -> Figure:
    figure, (panel,) = new_figure(size=(5.2, 3.4))
    panel.set_yscale("log")
    for name, row in real.items():
        panel.plot(
            [norm if norm > 1e-25 else np.nan for norm in row["depth"]["norm"][:-1]],
            label=name,
            markersize=4,
        )
    _by_generation(panel, "Squared relative error N")
    return figure


def _needing(draw: Callable[[Rows], Figure], *keys: str) -> Callable[[Rows], Drawing]:
    """A figure is drawn only when it is written, so its rows are asked for beforehand."""

    def prepare(rows: Rows) -> Drawing:
        for key in keys:
            rows.finished(key)
        return partial(draw, rows)

    return prepare


_SIZES = [f"sparsity | {size}" for size in TABLE_6]
_DEPTHS = [f"{kind} | {size}" for size in GAIN_OF_B for kind in ("sparsity", "depth")]
_TIMES = [
    *(f"race | {size}" for size in GAIN_OF_B),
    *(
        f"time | {n} | {method} | {g}"
        for n in GAIN_OF_B
        for method in BATCHED
        for g in BATCHED[method]
    ),
]
_INTERVALS = "Bars are 99% confidence intervals, where a time was repeated."
NUMBERED = {
    2: (
        "Extraction, generation by generation. Open marks are the paper's last values.",
        _needing(extraction, *_DEPTHS),
    ),
    3: (
        f"The time to invert A22, by their algorithms on one core, and by our routes on all. "
        f"Theirs take too long to time the larger selections at every depth. {_INTERVALS}",
        _needing(times, *_DEPTHS, *_TIMES),
    ),
    4: ("The error of the inverse from a pedigree that is cut short.", _needing(norms, *_DEPTHS)),
    5: (
        f"The time to find the pattern of T^-1. Open marks are the paper's. {_INTERVALS}",
        _needing(pattern_times, *_DEPTHS),
    ),
    6: ("The share of zeros in T^-1.", _needing(sparsity, *_SIZES)),
    7: ("The mean number of contributors.", _needing(contributors, *_SIZES)),
    8: ("Algorithm B's choice along the rows.", _needing(procedures_by_row, *_DEPTHS)),
    9: (
        "Algorithm B's choice as more animals are selected.",
        _needing(procedures_by_size, *_SIZES),
    ),
}
