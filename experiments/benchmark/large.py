"""One solution of a large system, ordering included, by every solver in both precisions."""

import re
from collections.abc import Callable
from functools import cache, partial
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from experiments import peers, solvers, systems
from experiments.measurements import Measurements
from experiments.records import NotMeasured, under
from experiments.report import Report, cell, cells
from experiments.solvers import OURS
from mace.reports.plots import COLOURS, MARKERS, bars, new_figure, three_digits

GROWTH = (0.2, 0.4)
LIMIT_IN_OUR_TIMES = {"double": 3.5, "mixed": 5}
LEAST_LIMIT = {"paper": 15, "quick": 5}  # seconds
PRECISIONS = ("double", "mixed")
Rows = dict[str, Any]


def large_modes(peer: str) -> list[str]:
    """The simplicial modes suit only very sparse factors."""
    return [mode for mode in peers.PEERS[peer].modes if "simplicial" not in mode]


class Comparison:
    """The solvers on systems of one kind, from the smallest on.

    A row's key ends in the solver's name, and then in its precision unless that is its default.
    """

    def __init__(self, measurements: Measurements) -> None:
        self._measurements, self._too_slow = measurements, set[str]()

    def run(self, name: str, build: Callable[[], systems.System]) -> None:
        """A peer tries its modes on every system, as the best one changes with the size."""
        self._stored, row = cache(lambda: systems.store(build())), self._measurements.row
        row(f"size | {name}", lambda: len(systems.load(self._stored()).rhs))
        default = row(f"solve | {name} | {OURS}", self._ours, "auto")
        limits = {}
        for precision in PRECISIONS:
            key, own = f"solve | {name} | {OURS}, {precision}", default
            if precision != default.get("precision"):
                own = row(key, self._ours, precision)
            least = LEAST_LIMIT[self._measurements.record["scale"]]
            limits[precision] = max(least, LIMIT_IN_OUR_TIMES[precision] * own.get("total", 0))
        for peer in peers.installed():
            modes = large_modes(peer)
            # Mixed precision comes first, because trying the modes costs less there.
            for precision in reversed(PRECISIONS[: 1 + peers.PEERS[peer].has_single()]):
                label = peer if precision == "double" else f"{peer}, {precision}"
                given = label, modes, precision, limits[precision]
                best = row(f"solve | {name} | {label}", self._theirs, *given)
                self._too_slow |= {label} if "limit" in best else set()
                modes = [best["mode"]] if "mode" in best else modes

    def _ours(self, precision: str) -> dict[str, Any]:
        return solvers.timed(OURS, self._stored(), precision=precision)

    def _theirs(self, label: str, modes: list[str], precision: str, limit: float) -> dict[str, Any]:
        """A later mode is stopped as soon as it has lost."""
        if label in self._too_slow:
            return {"failed": "not run: over the limit above"}
        best: dict[str, Any] = {}
        for mode in modes:
            least, peer = best.get("total", limit), label.split(",")[0]
            row = solvers.timed(peer, self._stored(), least, mode=mode, precision=precision)
            best = row if not best or row.get("total", least) < least else best
        return best


def finished(rows: Rows) -> Rows:
    return {key: row for key, row in rows.items() if "failed" not in row}


def fastest_peer(runs: Rows) -> str:
    if not (others := [name for name in runs if not name.startswith(OURS)]):
        raise NotMeasured("no peer finished")
    return min(others, key=lambda name: runs[name]["total"])


def ratio(report: Report, key: str, base: str) -> str:
    one, other = report.together(key, base)
    return f"{one['total'] / other['total']:.2f}"


def _precision(row: dict[str, Any]) -> str:
    return str(row.get("precision", "double"))


def _against_fastest(report: Report, system: str, precision: str | None = None) -> list[str]:
    """Our time, the fastest peer, and the ratio. Without a precision we have our defaults."""
    runs = finished(under(report.rows, f"solve | {system}"))
    runs = {name: row for name, row in runs.items() if precision in (None, _precision(row))}
    own = [name for name in runs if (name.startswith(OURS) if precision else name == OURS)]
    if not own:
        raise NotMeasured
    fastest = fastest_peer(runs)
    keys = (f"solve | {system} | {name}" for name in (fastest, own[0]))
    label = fastest.split(",")[0] if precision else fastest
    return [three_digits(runs[own[0]]["total"]), label, cell(ratio, report, *keys)]


def render(report: Report) -> None:
    report.text(
        """How long does `factor.cholesky(A).solve(b)` take, ordering included? A solver factors in
        *double* precision, or in *mixed*: it factors in single precision, and refines the solution
        until it is as exact as in double. We then take the largest products in 16 bits.
        The first table sets our defaults against the fastest of
        all peers in either precision."""
    )
    sizes, summary, details = under(report.rows, "size"), [], []
    for system, size in sizes.items():
        runs = under(report.rows, f"solve | {system}")
        for name, row in runs.items():
            figures = [row.get("failed", ""), *[""] * 6]
            if "failed" not in row:
                phases = [row["seconds"].get(phase) for phase in ("order", "factor", "solve")]
                figures = ["" if s is None else three_digits(s) for s in (row["total"], *phases)]
                figures += [f"{row['peak_memory'] / 1e9:.2f}", f"{row['residual']:.0e}"]
                figures.append(row.get("mode") or row.get("ordering", ""))
            details.append([system, _label(name, row), *figures])
        peaks = [runs.get(name, {}).get("peak_memory") for name in (OURS, "CHOLMOD")]
        memory = f"{peaks[0] / peaks[1]:.2f}" if all(peaks) else ""
        summary.append([system, f"{size:,}", *cells(3, _against_fastest, report, system), memory])
    header = ["System", "Equations", "Ours (s)", "Fastest peer", "Its time / ours"]
    report.table("summary", [*header, "Our memory / CHOLMOD's in double"], summary)
    with report.part("The figure of time and memory on Large"):
        names = [OURS, *finished(under(report.rows, "solve | Large"))]
        report.together(*(f"solve | Large | {name}" for name in names))
        caption = "Time and memory on Large, and each solver's best time against size."
        report.figure("large", caption, partial(_draw, report.rows))

    report.text("The next table compares like with like.")
    header = [
        text
        for precision in PRECISIONS
        for text in (f"Ours in {precision} (s)", "Fastest peer", "Its time / ours")
    ]
    lines = [
        [
            system,
            *(text for p in PRECISIONS for text in cells(3, _against_fastest, report, system, p)),
        ]
        for system in sizes
    ]
    report.table("precisions", ["System", *header], lines)
    report.text("These are all the runs.")
    header = ["System", "Solver", "Total (s)", "Ordering (s)", "Factor (s)", "Solve (s)"]
    report.table("solvers", [*header, "Peak (GB)", "Residual", "Mode"], details)


def _label(name: str, row: dict[str, Any]) -> str:
    return name if "," in name or "failed" in row else f"{name}, {_precision(row)}"


def _draw(rows: Rows) -> Figure:
    figure, (time, memory, growth) = new_figure(1, 3, size=(3.9, 3.1))
    runs = finished(under(rows, "solve | Large"))
    ours = _label(OURS, runs[OURS])
    runs = {
        _label(name, runs[name]): runs[name]
        for name in sorted(runs, key=lambda n: runs[n]["total"])
    }
    bars(time, list(runs), [row["total"] for row in runs.values()], "Time on Large (s)", ours)
    peaks = [row["peak_memory"] / 1e9 for row in runs.values()]
    bars(memory, list(runs), peaks, "Peak memory on Large (GB)", ours)
    memory.set_yticklabels([])
    shares = [name for name in under(rows, "size") if re.fullmatch(r"Large x [\d.]+", name)]
    sizes = {float(name.split()[-1]): name for name in shares} | {1.0: "Large"}
    for solver, colour, marker in zip((OURS, *peers.PEERS), COLOURS, MARKERS, strict=False):
        points = []
        for scale, system in sizes.items():
            done = finished(under(rows, f"solve | {system}"))
            if times := [row["total"] for name, row in done.items() if name.startswith(solver)]:
                points.append((scale, min(times)))
        if points:
            growth.loglog(*zip(*points, strict=True), label=solver, color=colour, marker=marker)
    growth.set(xlabel="Animals, relative to Large", ylabel="Time (s)", xticks=list(sizes))
    for axis in (growth.xaxis, growth.yaxis):
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(NullFormatter())
    growth.legend(frameon=False, fontsize=9)
    return figure
