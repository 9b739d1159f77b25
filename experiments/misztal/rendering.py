"""Misztal's table and figures, ours beside his, and our three forms beside the usual route."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments.measurements import Record, under
from experiments.misztal.measuring import CHANGES, SIZES, SMALL, TOLERANCE
from experiments.misztal.routes import ERROR, USUAL
from experiments.report import Report, met
from mace.reports.plots import GREY, new_figure, three_digits

Rows = dict[str, Any]
# The name of a row, and his rounds and seconds a round.
TABLE_1 = {
    "regular | pcg": ("Regular, PCG", 189, 13.1),
    "regular | bicgstab": ("Regular, Bi-CGSTAB", 166, 26.0),
    "unsymmetric | 0.0": ("Unsymmetric, b = 0", 318, 34.0),
    "unsymmetric | 0.01": ("Unsymmetric, b = 0.01", 369, 37.3),
    "unsymmetric | 0.03": ("Unsymmetric, b = 0.03", 477, 37.1),
    "unsymmetric | 0.05": ("Unsymmetric, b = 0.05", 520, 37.4),
}
_GOAL = 3


def render(record: Record) -> Report:
    rows, report = record["rows"], Report("Misztal: single-step without the inverse of H", record)
    population = rows["population"]
    report.text(
        """Can a national evaluation take genomic changes to A by multiplying with H, where it
        would need its inverse? Misztal, Legarra and Aguilar (2009) asked this of US Holstein final
        scores. They are private, so ours are simulated."""
    )
    if record["scale"] == "quick":
        report.text("**This is the quick scale**: a hundredth of the animals.")
    report.text("The simulation was calibrated to these counts alone. All else is a prediction.")
    names = {"animals": "Animals", "records": "Records", "changed": "Animals with changes"}
    report.table(
        "population",
        ["Count", "Ours", "Paper"],
        [
            [name, f"{population[key]:,}", f"{his:,}"]
            for (key, name), his in zip(names.items(), SIZES["paper"], strict=True)
        ],
    )
    _table_1(report, rows)
    _claims(report, rows)
    report.heading("Figures 1 and 2")
    for number, caption, keys in (
        (1, "The regular equations", ("regular | pcg", "regular | bicgstab")),
        (
            2,
            "The unsymmetric equations, by Bi-CGSTAB",
            ("unsymmetric | 0.0", "unsymmetric | 0.03", "plain | large"),
        ),
    ):
        report.text(f"Figure {number}. {caption}.")
        report.figure(f"figure{number}", caption, partial(_curves, rows, keys))
    _routes(report, under(rows, "route"))
    report.heading("What the simulation cannot show")
    report.text(
        f"""The paper gives neither its fixed effects nor its variances. We have
        {population["herd_years"]:,} herd-years, classes of age and stage, no groups, a heritability
        of 0.3 and a repeatability of 0.6; the rounds hang on all of these. His changes are random
        numbers, and so are ours: they can make H indefinite, as no real G does. A round's time
        compares only within a column."""
    )
    return report


def _count(row: Rows) -> float:
    """NaN for a run that did not converge, so that no rule holds for it."""
    return len(row["history"]) if row["status"] == "converged" else np.nan


def _rounds(row: Rows) -> str:
    count = len(row["history"])
    return f"{count:,}" if row["status"] == "converged" else f"{row['status']} at {count:,}"


def _table_1(report: Report, rows: Rows) -> None:
    report.heading("Table 1: rounds, and seconds a round")
    peak = max(rows[key]["peak_memory"] for key in TABLE_1) / 1e9
    report.text(
        f"""To a squared relative residual of {TOLERANCE:g}, with the diagonal preconditioner, which
        is modified for the unsymmetric equations. Our time is the lower quartile of the rounds.
        The {rows["population"]["equations"]:,} equations took {peak:.1f} GB at most."""
    )
    report.table(
        "table1",
        ["Equations", "Rounds", "Rounds, paper", "A round (s)", "A round, paper (s)"],
        [
            [
                name,
                _rounds(rows[key]),
                str(rounds),
                three_digits(rows[key]["seconds_a_round"]),
                str(seconds),
            ]
            for key, (name, rounds, seconds) in TABLE_1.items()
        ],
    )


def _claims(report: Report, rows: Rows) -> None:
    pcg, regular, plain = (
        rows[key] for key in ("regular | pcg", "regular | bicgstab", "plain | large")
    )
    changed = [rows[f"unsymmetric | {b}"] for b in CHANGES]
    counts = [_count(row) for row in changed]
    fewer, doubled = (
        _count(regular) / _count(pcg),
        counts[0] / _count(regular),
    )
    cost, dearer = (
        regular["seconds_a_round"] / pcg["seconds_a_round"],
        changed[0]["seconds_a_round"] / regular["seconds_a_round"],
    )
    correlation = min(row["correlation"] for row in (pcg, regular, changed[0]))
    growth, converged = counts[-1] / counts[0], sum(row["status"] == "converged" for row in changed)
    small, cut_short = rows["plain | small"], plain["status"] == "out of rounds"
    fails = plain["status"] != "converged" and (
        not cut_short or len(plain["history"]) >= 3 * counts[0]
    )
    rises = fails and plain["history"][-1] > 1
    report.claims(
        [
            (
                "Bi-CGSTAB needs slightly fewer rounds than PCG",
                f"{fewer:.2f} as many",
                "0.6 to 1; under 1.2",
                0.6 <= fewer < 1,
                fewer < 1.2,
            ),
            (
                "Its round costs twice as much",
                f"{cost:.1f} times",
                "1.6 to 2.4; over 1.2",
                1.6 <= cost <= 2.4,
                cost > 1.2,
            ),
            (
                "The solutions correlate over 0.99999",
                f"{correlation:.7f}",
                "0.99999; 0.999",
                correlation > 0.99999,
                correlation > 0.999,
            ),
            (
                "The unsymmetric equations double the rounds",
                f"{doubled:.1f} times",
                "1.5 to 2.5; over 1.1",
                1.5 <= doubled <= 2.5,
                doubled > 1.1,
            ),
            (
                "Their round costs 30% more",
                f"{dearer - 1:.0%} more",
                "10% to 50%; under 150%",
                1.1 <= dearer <= 1.5,
                dearer < 2.5,
            ),
            (
                "They converge for every b",
                f"{converged} of {len(changed)}",
                "all; over half",
                converged == len(changed),
                converged > len(changed) / 2,
            ),
            (
                "b = 0.05 takes 1.6 times the rounds of b = 0",
                f"{growth:.1f} times",
                "1.3 to 2; over 1.05",
                1.3 <= growth <= 2,
                growth > 1.05,
            ),
            (
                "The plain diagonal diverges on large data, not on small",
                f"{_rounds(plain)}, with a residual of {plain['history'][-1]:.0e}; "
                f"{_rounds(small)} on {SMALL[0]} animals",
                "ends above its start; fails in 3 times the modified one's rounds",
                rises and small["status"] == "converged",
                fails,
            ),
        ]
    )


def _routes(report: Report, routes: Rows) -> None:
    report.heading("With a real G: our forms beside the usual route")
    animals, genotyped, snps = routes[USUAL]["size"]
    report.text(
        f"""{animals:,} simulated animals, of which {genotyped:,} are genotyped at {snps:,} SNPs.
        The usual route inverts G and A22 by LAPACK, and runs SciPy's CG with the diagonal
        preconditioner on the ready sparse matrix. Each route stops once no breeding value is off by
        more than {ERROR:g} of the largest. Our times include everything after reading. The peak of
        memory includes the simulation's."""
    )
    usual, lines = routes[USUAL].get("total"), []
    for name, row in routes.items():
        if "failed" in row:
            lines.append([name, row["failed"], *[""] * 5])
            continue
        iterating = row["seconds"]["iterating"]
        figures = row["total"] - iterating, iterating, row["total"], row["peak_memory"] / 1e9
        lines.append(
            [
                name,
                f"{row['rounds']:,}",
                *map(three_digits, figures),
                f"{usual / row['total']:.1f}" if usual else "",
            ]
        )
    header = [
        "Route",
        "Rounds",
        "Set-up (s)",
        "Iterating (s)",
        "Total (s)",
        "Peak (GB)",
        "Usual / this",
    ]
    report.table("routes", header, lines)
    ours = [row["total"] for name, row in routes.items() if name != USUAL and "total" in row]
    if usual and ours:
        given = usual - routes[USUAL]["seconds"]["forming G and A22"]
        report.text(
            f"""Our goal of {_GOAL} times as fast is {met(usual >= _GOAL * min(ours))}. If the usual
            route is given G and A22 ready made, the ratio is {given / min(ours):.1f}."""
        )


def _curves(rows: Rows, keys: tuple[str, ...]) -> Figure:
    figure, (panel,) = new_figure(size=(6.0, 3.6))
    for key in keys:
        history = rows[key]["history"]
        name = TABLE_1[key][0].split(", ")[1] if key in TABLE_1 else "b = 0, plain diagonal"
        panel.semilogy(
            np.arange(len(history)) + 1,
            history,
            label=name,
            markevery=25,
            markersize=4,
            linewidth=1,
        )
    panel.axhline(TOLERANCE, color=GREY, linewidth=0.8, linestyle=":", marker="")
    panel.set(xlabel="Round", ylabel="Squared relative residual")
    figure.legend(loc="outside upper center", ncols=len(keys), frameon=False)
    return figure
