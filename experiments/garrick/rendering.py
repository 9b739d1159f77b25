"""Garrick's table, ours beside his, and every stopping rule against the true error."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments.claims import spread
from experiments.garrick.claims import (
    HIS,
    HIS_ANIMALS,
    TABLE_1,
    by_means,
    claims,
    rounds,
    table,
)
from experiments.garrick.following import EVERY, key
from experiments.garrick.measuring import (
    ABSORBED,
    BLOCK,
    DIAGONAL,
    HIS_RULES,
    MOST_GB,
    MOST_SECONDS,
    OTHER_RULES,
    OURS,
    POPULATION,
    REPEATS,
    RUNS,
    SMALLER,
)
from experiments.records import Record, Rows, under
from experiments.report import Report, cell, cells, paper_style
from mace.reports.plots import COLOURS, new_figure, three_digits

_COLUMNS = [*(f"Change {tolerance:g}" for _, tolerance in HIS_RULES[:-1]), "cr 1e-05"]
_TERMS = {
    "PCG": """is the iterative solver, preconditioned conjugate gradients, and a *round* is one of
        its iterations. Below, b is the right-hand side of the n equations C, r is their residual,
        and M is the preconditioner.""",
    "The change rule": """stops when r'M^-1 r / n, which he calls the residual, changes by less than
        a tolerance from one round to the next.""",
    "cr": "is norm(r) / norm(b). His second rule stops when it is under 1e-5.",
    "Complete": """equations have all the effects. In the *absorbed* ones the fixed effects are
        eliminated, *in parts*: as a chain of products, without forming the denser matrix.""",
    "By trait": """marks the complete equations with one sum taken in another order, so that only
        the rounding differs.""",
    "The preconditioners": """are the *diagonal* of the equations; the *block*, which has the exact
        inverse for the fixed effects; and *ours*, which also has approximate factors for the
        pedigree and the markers.""",
    "The energy": """of an error e is sqrt(e'Ce). It bounds the error of every solution and
        contrast, in units of its own standard error of prediction. It does not change with the
        units of the traits or with absorption, so we use it as the true error.""",
}
_RULES = {
    "residual-change": "his change rule",
    "relative-residual": "cr",
    "residual-change-by-effect": "the change rule, for every effect",
    "relative-residual-by-effect": "cr, for every effect",
    "squared-residual": "the square of cr",
    "preconditioned-residual": "norm(M^-1 r) / norm(M^-1 b)",
    "relative-change": "norm of a round's change / norm of the solution",
    "largest-change": "the largest change of a solution",
    "estimated-error": "the energy, estimated from PCG's coefficients",
}


def render(record: Record) -> Report:
    report = Report("Garrick: when to stop PCG on a marker model", record)
    rows = report.rows
    report.paper(
        """A genomic evaluation of beef cattle has millions of equations. They are solved by
        improving a guess again and again, until some rule says that it is good enough. Garrick and
        his colleagues asked whether other ways to set the equations up save such iterations, and
        whether the usual rules can be trusted. They used the growth of North American
        Herefords.""",
        """Garrick DJ, Golden BL and Garrick DP (2019). Alternative implementations of
        preconditioned conjugate gradient algorithms for solving mixed model equations.""",
    )
    report.conclusion(claims(report), partial(_absorption, rows), partial(_ours, rows))
    if report.record["population"] < POPULATION:
        report.text(
            """**These rows are of an earlier simulation**, whose weights were centred, and whose
            maternal effects had markers too."""
        )
    report.terms(_TERMS)
    report.verdicts(
        f"""The repeated runs are of five populations of {SMALLER[report.record["scale"]][0]:,}
        animals, or {REPEATS} timings of a round on the large one. His methods are too slow for us
        to run at his size. That the rounds set the time, and that the winner changes with the rule,
        can hardly fail with so wide a range of tolerances, so neither gets a verdict."""
    )
    report.sections(
        ("The large population", _population),
        ("Table 1: rounds to each stopping rule", _table_1),
        ("What rounding alone does", _rounding),
        ("The largest population", _largest),
        ("Every rule against the true error", _rules),
    )
    report.heading("What the simulation cannot show")
    report.text(
        """His variances, markers and data structure are not published, and the rounds depend on
        them. Our maternal effects are uncorrelated with the direct ones. He does not say which
        diagonal preconditions the absorbed equations, and we use that of the complete ones. His
        seconds are of a graphics processor."""
    )
    return report


def _absorption(rows: Rows) -> str:
    centred, weights = by_means(rows)
    return f"""The usual stopping rules say little about the true error. Merely eliminating the
        fixed effects multiplies the iterations to one of them by {weights:.1f} if the records are
        weights in kilograms, and by {centred:.1f} if their mean is taken off first."""


def _ours(rows: Rows) -> str:
    plain, ours = (rounds(rows[f"run | {name}"], HIS[-1]) for name in (DIAGONAL, OURS))
    largest = rows.finished("largest")
    return f"""On {rows["population"]["animals"]:,} animals our solver meets that rule in
    {ours:,.0f} iterations where his method takes {plain:,.0f}, and it solves {largest["animals"]:,}
    in {largest["total"] / 60:.0f} minutes."""


def _population(report: Report) -> None:
    population = report.rows["population"]
    report.text(
        f"""We have {population["animals"]:,} animals, against his {HIS_ANIMALS:,}, with
        {population["observations"]:,} weights of three traits in
        {population["contemporary_groups"]:,} contemporary groups. {population["genotyped"]:,} are
        genotyped at {population["snps"]:,} SNPs, which were dropped down the pedigree. The model
        has his effects. The fixed ones include a covariate for the difference between genotyped
        animals and founders. The random ones are the dam's permanent and maternal genetic effects,
        an extra polygenic effect, the ungenotyped animals' breeding values, and the markers.
        Nothing was calibrated, as the paper gives no other count."""
    )


def _table_1(report: Report) -> None:
    rows = report.rows

    def large(name: str) -> list[str]:
        run = rows[f"run | {name}"]
        return [
            f"{rounds(run, rule):,.0f}" if rule in run["stops"] else f"over {run['rounds']:,}"
            for rule in HIS
        ]

    def seconds(name: str) -> str:
        if "time" in rows:
            return spread(rows["time"]["seconds"][name], "#.3g")
        return three_digits(Rows(rows[f"run | {name}"])["seconds_a_round"])

    report.text(
        "Ours is the large population. Brackets hold the range over the repetitions of a timing."
    )
    lines = []
    for name in RUNS:
        labels = name.split(" | ")
        if name in TABLE_1:
            *his, time = TABLE_1[name]
            lines.append([*labels, "paper", *(f"{n:,}" for n in his), str(time)])
        lines.append([*labels, "ours", *cells(len(HIS), large, name), cell(seconds, name)])
    report.table(
        "table1", ["Equations", "Preconditioner", "Source", *_COLUMNS, "A round (s)"], lines
    )
    with report.part("The time to cr"):
        time = rows["time"]
        plain, ours = (
            time["set_up"][name]
            + rounds(rows[f"run | {name}"], HIS[-1]) * np.median(time["seconds"][name])
            for name in (DIAGONAL, OURS)
        )
        report.text(
            f"""At these times a round, and with its set-up, our preconditioner reaches cr in
            {three_digits(ours)} s. The diagonal takes {three_digits(plain)} s, which is
            {plain / ours:.1f} times as long."""
        )
    caption = "The rounds to each rule: ours on the large population, and his as open marks."
    with report.part("The figure of Table 1"):
        draw = partial(_beside_his, table(under(rows, "run")))
        report.figure("table1", caption, draw)


def _rounding(report: Report) -> None:
    runs = report.rows["rounding"]
    report.text(
        f"""We solved one smaller population {len(runs[BLOCK])} times, with the right-hand side
        changed only in its last digit. The table gives the median and the range of the rounds. The
        change rule is met whenever two rounds happen to have nearly the same residual."""
    )
    lines = [
        [*name.split(" | "), *(spread([rounds(run, rule) for run in each], ",.0f") for rule in HIS)]
        for name, each in runs.items()
    ]
    report.table("rounding", ["Equations", "Preconditioner", *_COLUMNS], lines)


def _largest(report: Report) -> None:
    row = report.rows.finished("largest")
    outcome = "reaches cr in" if row["status"] == "converged" else f"is {row['status']} after"
    report.text(
        f"""We ran our preconditioner once on as large a population as {MOST_SECONDS // 60} minutes
        and {MOST_GB} GB allow, up to his size. It has {row["animals"]:,} animals,
        {row["animals"] / HIS_ANIMALS:.0%} of his number, with {row["genotyped"]:,} genotyped at
        {row["snps"]:,} SNPs, and {row["equations"]:,} equations. PCG {outcome} {row["rounds"]:,}
        rounds, against his {TABLE_1[BLOCK][4]:,} with the block. That takes {row["total"]:,.0f} s,
        of which {row["seconds"]["set-up"]:,.0f} s are set-up, and {row["peak_memory"] / 1e9:.1f}
        GB. The estimated energy of the error is then {row["estimated_error"]:.2g}."""
    )


def _rules(report: Report) -> None:
    runs = {name: report.rows[f"run | {name}"] for name in RUNS}
    report.text(
        f"""This goes beyond the paper. The table gives the true error where each rule stops, as its
        range over the {len(runs)} runs of Table 1. A reliable rule has a narrow range. The solution
        that we take as exact has an estimated energy of
        {report.rows["population"]["reference_error"]:.0e}."""
    )
    lines = []
    for rule in (*HIS_RULES, *OTHER_RULES):
        stops = [run["stops"][key(*rule)] for run in runs.values() if key(*rule) in run["stops"]]
        ranges = ["", "", ""]
        if stops:
            energy, largest = ([stop[name] for stop in stops] for name in ("energy", "largest"))
            ranges = [
                f"{min(energy):.2g} to {max(energy):.2g}",
                f"{max(energy) / min(energy):.1f}",
                f"{min(largest):.1e} to {max(largest):.1e}",
            ]
        lines.append([rule[0], _RULES[rule[0]], f"{rule[1]:g}", str(len(stops)), *ranges])
    header = [
        "Rule",
        "What it watches",
        "Tolerance",
        "Runs that met it",
        "True energy",
        "Largest / smallest",
        "Largest error of a breeding value (genetic standard deviations)",
    ]
    report.table("rules", header, lines)
    estimate, true = (
        np.concatenate([run["curves"].get(name, []) for run in runs.values()])
        for name in ("estimated-error", "energy")
    )
    ratio = (estimate / true)[estimate < 1]
    report.text(
        f"""At every {EVERY}th round of every run, once the estimate is under 1, it lies between
        {ratio.min():.2f} and {ratio.max():.2f} times the true energy. It is an estimate, and no
        bound."""
    )
    caption = "The true error and three rules, round by round."
    report.figure("errors", caption, partial(_curves, runs))


def _beside_his(ours: Any) -> Figure:
    figure, panels = new_figure(1, len(TABLE_1), size=(2.5, 3.4), sharey=True)
    for panel, (name, his), own in zip(panels, TABLE_1.items(), ours, strict=True):
        panel.bar(_COLUMNS, np.nan_to_num(own, posinf=0), color=COLOURS[0], label="ours")
        panel.plot(_COLUMNS, his[:-1], label="paper", **paper_style("black"))
        panel.set_title(name.replace(" | ", ",\n"), fontsize=10)
        panel.tick_params("x", labelrotation=90)
    panels[0].set_ylabel("Rounds")
    panels[0].legend(frameon=False)
    return figure


def _curves(runs: dict[str, Any]) -> Figure:
    figure, panels = new_figure(1, 3, size=(3.2, 3.5), sharey=True)
    names = {
        "energy": "true energy",
        "estimated-error": "its estimate",
        "relative-residual": "cr",
        "residual-change": "the change rule",
    }
    for panel, name in zip(panels, (DIAGONAL, ABSORBED, OURS), strict=True):
        for curve, label in names.items():
            values = runs[name]["curves"][curve]
            panel.semilogy(
                EVERY * (np.arange(len(values)) + 1),
                values,
                label=label,
                markevery=0.15,
                markersize=4,
                linewidth=1,
            )
        panel.set(xlabel="Round", title=name.replace(" |", ","))
    panels[0].set_ylabel("Value (without units)")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return figure
