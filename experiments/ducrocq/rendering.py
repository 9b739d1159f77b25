"""Ducrocq's table and figures, ours beside his, and the verdict on each of his claims."""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from experiments.ducrocq.measuring import CHANGES, QUICK_SCALE, RUNS, SHALLOW
from experiments.measurements import Record
from experiments.races import RACE_HEADER, RESIDUAL, race_cells
from experiments.report import Report
from mace.reports.plots import new_figure
from mace.simulation.type_traits import ANIMALS, GROUPS, HERD_CLASSES, RECORDS

Rows = dict[str, Any]
# Correlation with the final solution, mean and largest difference, and % of its standard deviation.
TABLE_I: dict[str, dict[int, tuple[float, ...]]] = {
    "ICD 0.9": {10: (0.9868, 0.059, 0.226, 92.6), 20: (0.9986, 0.020, 0.074, 97.3),
                40: (0.99998, 0.0024, 0.0087, 99.8), 60: (1.0, 0.00027, 0.001, 100.0)},
    "GS-J 0.9": {40: (0.9879, 0.041, 0.591, 95.0), 80: (0.9988, 0.011, 0.365, 98.6),
                 150: (0.99994, 0.0025, 0.108, 100.1)},
}  # fmt: skip
_THREE_FIGURES = 0.005  # the largest error, on a scale with a standard deviation of 1.4


def render(record: Record) -> Report:
    rows, report = record["rows"], Report("Ducrocq: an approximate incomplete factor", record)
    runs, population = {name: rows[f"run | {name}"] for name in RUNS}, rows["population"]
    report.text(
        """Does a nearly free approximate factor (ICD) solve an animal model faster than
        Gauss-Seidel with second-order Jacobi (GS-J)? Ducrocq (1992) asked this of French Holstein
        type scores. They are private, so ours are simulated. The number after a method is its
        relaxation."""
    )
    if record["scale"] == "quick":
        report.text(f"**This is the quick scale**: {QUICK_SCALE} of the animals.")
    report.text(
        "The simulation was calibrated to these counts, h2 and depth. All else is a prediction."
    )
    counts = (
        population["animals"],
        population["records"],
        *population["levels"],
        population["groups"],
    )
    names = "Animals", "Records", "Herd classes", "Age classes", "Stage classes", "Groups"
    published = ANIMALS, RECORDS, HERD_CLASSES, 400, 600, GROUPS
    lines = [
        [name, f"{n:,}", f"{his:,}"] for name, n, his in zip(names, counts, published, strict=True)
    ]
    report.table("population", ["Count", "Ours", "Paper"], lines)

    _table_i(report, runs)
    _methods(report, rows, runs)
    _claims(report, rows, runs)
    report.heading("Figures 3 to 5")
    for number, caption, draw in (
        (
            3,
            "The norm of the change in a round",
            partial(_curves, runs, "relative_change", "Relative change"),
        ),
        (
            4,
            "The largest change in a round",
            partial(_curves, runs, "largest_change", "Largest change (points)"),
        ),
        (5, "The sizes of ICD's changes", partial(_classes, runs["ICD auto"])),
    ):
        report.text(f"Figure {number}. {caption}.")
        report.figure(f"figure{number}", caption, draw)
    report.heading("What the simulation cannot show")
    report.text(
        f"""Convergence hangs on how herds, sires and groups are confounded, which the paper does
        not report. Our longest line of descent has {population["longest_path"]} generations,
        calibrated to his 12. His time went into reading files, and ours into memory, so a round's
        cost compares only within this page."""
    )
    return report


def _table_i(report: Report, runs: Rows) -> None:
    def cells(figures: Any) -> list[str]:
        return [f"{figures[0]:.5f}", f"{figures[1]:.2g}", f"{figures[2]:.2g}", f"{figures[3]:.1f}"]

    lines = []
    for name in (*TABLE_I, "ICD auto", "PCG"):
        published = TABLE_I.get(name, {})
        for rounds in published or (10, 20, 40, 60):
            if runs[name]["status"] == "diverged":
                lines.append([name, str(rounds), "ours: it diverges", *[""] * 4])
            elif ours := runs[name]["table"].get(str(rounds)):
                lines.append([name, str(rounds), "ours", *cells(ours)])
            if published:
                lines.append([name, str(rounds), "paper", *cells(published[rounds])])
    report.heading("Table I: distance from the final solution")
    report.text("His final solution is the method's own last round. Ours is exact to 1e-12.")
    header = ["Method", "Round", "Source", "Correlation", "Mean difference", "Largest difference"]
    report.table("table1", [*header, "SD (% of final)"], lines)


def _rounds(run: Rows, key: str = "largest_error", bound: float = _THREE_FIGURES) -> float:
    """The round from which the figure stays under the bound; infinite if it does not."""
    above = np.flatnonzero(np.append(np.inf, run[key]) > bound)[-1]
    return np.inf if above == len(run[key]) else int(above) + 1


def _shown(rounds: float, run: Rows) -> str:
    if run["status"] == "diverged":
        return "never: it diverges"
    return f"{rounds:.0f}" if np.isfinite(rounds) else f"over {len(run['largest_error'])}"


def _methods(report: Report, rows: Rows, runs: Rows) -> None:
    report.heading("Our PCG beside his two methods")
    report.text(
        f"Three exact figures means that no breeding value is off by more than {_THREE_FIGURES}."
    )
    report.table(
        "methods",
        [
            "Method",
            "Relaxation",
            "Rounds to three figures",
            "A round (ms)",
            "Largest error at the end",
        ],
        [
            [
                *(name, f"{run['relaxation']:.2f}" if run["relaxation"] else ""),
                *(_shown(_rounds(run), run), f"{1000 * run['seconds_a_round']:.0f}"),
                f"{run['largest_error'][-1]:.0e}",
            ]
            for name, run in runs.items()
        ],
    )
    report.text(
        f"""To a relative residual of {RESIDUAL:.0e}, the best of two runs. We start from the parent
        arrays, Mendelian variances and records. SciPy's CG has the diagonal preconditioner and
        starts from the ready matrix."""
    )
    report.table("race", RACE_HEADER, [race_cells(rows["race"])])


def _claims(report: Report, rows: Rows, runs: Rows) -> None:
    icd, plain, auto = (runs[f"ICD {each}"] for each in ("0.9", "1.0", "auto"))
    jacobi = min(
        (run for name, run in runs.items() if name.startswith("GS-J")),
        key=lambda run: (_rounds(run), run["largest_error"][-1]),
    )
    needed, slower = _rounds(icd), min(_rounds(jacobi), len(jacobi["largest_error"]))
    quickest = min(_rounds(run) * run["seconds_a_round"] for run in (icd, auto))
    gain = slower * jacobi["seconds_a_round"] / quickest
    diverges = (
        plain["largest_change"][-1] > 10 * min(plain["largest_change"])
        and plain["status"] != "converged"
    )
    deep, shallow = (_rounds(run, "relative_change", 1e-4) for run in (auto, rows["shallow"]))
    at_least = min(deep, len(auto["relative_change"]))
    largest = rows["population"]["largest_eigenvalue"]
    claims: list[Any] = [
        (
            "ICD 0.9 has three figures in 40 to 45 rounds",
            _shown(needed, icd),
            "at most 56; 90",
            needed <= 56,
            needed <= 90,
        ),
        (
            "ICD is at least 3 times as fast as GS-J",
            f"{gain:.1f} times{' or more' * (_rounds(jacobi) > slower)}, each at its best",
            "3; 1",
            gain >= 3,
            gain > 1,
        ),
        (
            "ICD diverges without relaxation",
            f"{'it diverges' if diverges else 'it converges'}; largest eigenvalue {largest:.2f}",
            "diverges; eigenvalue over 1.8",
            diverges,
            largest > 1.8,
        ),
        (
            "Some relaxation always converges",
            f"{auto['relaxation']:.2f} ends at an error of {auto['largest_error'][-1]:.0e}",
            "under 1e-4; 1e-2",
            auto["largest_error"][-1] < 1e-4,
            auto["largest_error"][-1] < 1e-2,
        ),
        (
            f"{SHALLOW} generations need nearly 3 times fewer rounds",
            f"{_shown(shallow, rows['shallow'])} against {_shown(deep, auto)} to a change of 1e-4",
            "2 times; 1.1",
            at_least >= 2 * shallow,
            at_least > 1.1 * shallow,
        ),
    ]
    report.claims(claims)


def _curves(runs: Rows, key: str, label: str) -> Figure:
    figure, (panel,) = new_figure(size=(6.0, 3.6))
    for name, run in runs.items():
        name += ", diverges" * (run["status"] == "diverged")
        panel.semilogy(
            np.arange(len(run[key])) + 1, run[key], label=name, markevery=20, markersize=4
        )
    panel.set(xlabel="Round", ylabel=label, ylim=(1e-8, 10), xlim=(0, 300))
    figure.legend(loc="outside right center", frameon=False, fontsize=9)
    return figure


def _classes(run: Rows) -> Figure:
    figure, (panel,) = new_figure(size=(6.0, 3.4))
    shares = np.diff(run["classes"], prepend=0, append=1)
    labels = [
        f"under {CHANGES[0]:g}",
        *(f"{a:g} to {b:g}" for a, b in pairwise(CHANGES)),
        f"over {CHANGES[-1]:g}",
    ]
    colours = colormaps["viridis_r"](np.linspace(0, 1, len(labels)))
    panel.stackplot(np.arange(len(shares)) + 1, 100 * shares.T, labels=labels, colors=colours)
    panel.set(xlabel="Round", ylabel="Animals (%)", xlim=(1, len(shares)), ylim=(0, 100))
    figure.legend(loc="outside right center", title="Change (points)", frameon=False, fontsize=9)
    return figure
