"""Garrick's table, ours beside his, and every stopping rule against the true error."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments.garrick.measuring import EVERY, HIS_RULES, OTHER_RULES, RUNS, key
from experiments.measurements import Record, under
from experiments.report import Report
from mace.reports.plots import new_figure, three_digits

Rows = dict[str, Any]
HIS_ANIMALS = 2_500_000
# Rounds to each of his rules, and seconds a round.
TABLE_1 = {
    "Complete, by trait | diagonal": (1768, 1826, 4373, 5435, 2617, 0.17),
    "Complete | diagonal": (1575, 3227, 4627, 6182, 2624, 0.15),
    "Complete | block": (2483, 2858, 2858, 2858, 2502, 0.15),
    "Absorbed | diagonal": (2123, 3289, 3386, 6965, 8641, 0.21),
}
_BY_TRAIT, _DIAGONAL, _BLOCK, _ABSORBED = TABLE_1
_OURS = "Complete | ours"
_HIS = [key(*rule) for rule in HIS_RULES]


def render(record: Record) -> Report:
    rows, report = record["rows"], Report("Garrick: when to stop PCG on a marker model", record)
    population, runs = rows["population"], under(rows, "run")
    report.text(
        """Do absorption and a block preconditioner help PCG on a single-step marker effects model,
        and which rule says when to stop? Garrick, Golden and Garrick (2019) asked this of North
        American Hereford growth. Those data are private, so ours are simulated."""
    )
    if record["scale"] == "quick":
        report.text("**This is the quick scale.**")
    report.text(
        f"""We have {population["animals"]:,} animals, {population["animals"] / HIS_ANIMALS:.2g} of
        his {HIS_ANIMALS:,}, with {population["observations"]:,} weights of three traits in
        {population["contemporary_groups"]:,} contemporary groups. {population["genotyped"]:,} are
        genotyped at {population["snps"]:,} SNPs, dropped down the pedigree. The model has his
        effects: J, fixed, permanent environment, extra polygenic, maternal, ungenotyped animals and
        markers. Nothing was calibrated, as the paper gives no other count. The runs took
        {max(run["peak_memory"] for run in runs.values()) / 1e9:.1f} GB at most."""
    )
    _table_1(report, runs)
    _claims(report, runs)
    _rules(report, population, runs)
    report.heading("What the simulation cannot show")
    report.text(
        """His variances, markers and data structure are not published, and the rounds hang on them.
        Our maternal effects have marker effects too, so that all three forms are one model; his
        follow the pedigree alone. His residual is divided by the number of equations, and ours
        counts the empty ones of the maternal effects on gain. He does not say which diagonal
        preconditions the absorbed equations; we use that of the complete ones. His times are of a
        graphics processor."""
    )
    return report


def _round(run: Rows, rule: str) -> int:
    """The last round stands in for a rule that was never met."""
    return int(run["stops"].get(rule, {"round": run["rounds"]})["round"])


def _shown(run: Rows, rule: str) -> str:
    return f"{'over ' * (rule not in run['stops'])}{_round(run, rule):,}"


def _table_1(report: Report, runs: Rows) -> None:
    report.heading("Table 1: rounds to each stopping rule")
    report.text(
        """The first four rules are a change in his *residual*, r'M^-1 r / n, and cr is norm(r) /
        norm(b). The first two rows differ only in the order of a sum. A block is for the fixed
        effects, across traits. Our time is the lower quartile of the rounds."""
    )
    lines = []
    for name in RUNS:
        run, labels = runs[name], name.split(" | ")
        lines.append(
            [
                *labels,
                "ours",
                *(_shown(run, rule) for rule in _HIS),
                three_digits(run["seconds_a_round"]),
            ]
        )
        if name in TABLE_1:
            *rounds, seconds = TABLE_1[name]
            lines.append([*labels, "paper", *(f"{n:,}" for n in rounds), str(seconds)])
    header = [f"{tolerance:g}" for _, tolerance in HIS_RULES[:-1]]
    report.table(
        "table1",
        ["Equations", "Preconditioner", "Source", *header, "cr 1e-05", "A round (s)"],
        lines,
    )
    plain, ours = (
        run["set_up"] + _round(run, _HIS[-1]) * run["seconds_a_round"]
        for run in (runs[_DIAGONAL], runs[_OURS])
    )
    report.text(
        f"""To his cr, set-up included, our preconditioner takes {three_digits(ours)} s and the
        diagonal {three_digits(plain)} s: {plain / ours:.1f} times as long."""
    )


def _claims(report: Report, runs: Rows) -> None:
    his = [runs[name] for name in TABLE_1]
    rounds = np.array([[_round(run, rule) for rule in _HIS] for run in his])
    by_trait, diagonal, block, absorbed = rounds
    times = [run["seconds_a_round"] for run in his]
    in_rounds, in_time = rounds.max() / rounds.min(), max(times) / min(times)
    rounding = abs(by_trait / diagonal - 1)[:-1].max()
    by_block, by_absorbing = block[3] / diagonal[3], absorbed[-1] / diagonal[-1]
    cost = runs[_ABSORBED]["seconds_a_round"] / runs[_DIAGONAL]["seconds_a_round"]
    winners = len(set(rounds.argmin(axis=0).tolist()))
    early = int((rounds[:, :-1] < rounds[:, -1:]).sum())
    correlation = min(
        run["stops"][rule]["correlation"] for run in his for rule in _HIS if rule in run["stops"]
    )
    report.claims(
        [
            (
                "Rounds set the time, more than a round's cost",
                f"rounds vary {in_rounds:.1f}-fold, a round {in_time:.1f}-fold",
                "twice the spread; more",
                in_rounds > 2 * in_time,
                in_rounds > in_time,
            ),
            (
                "Rounding alone changes the rounds",
                f"by up to {rounding:.0%}",
                "20%; 1%",
                rounding > 0.2,
                rounding > 0.01,
            ),
            (
                "The block is much faster to the strictest rule",
                f"{by_block:.2f} of the diagonal's rounds",
                "under 0.7; 0.95",
                by_block < 0.7,
                by_block < 0.95,
            ),
            (
                "Absorption in parts costs little",
                f"{cost:.2f} times a round",
                "under 1.5; 2",
                cost < 1.5,
                cost < 2,
            ),
            (
                "Absorption makes cr much stricter",
                f"{by_absorbing:.2f} times the rounds",
                "2; 1.05",
                by_absorbing > 2,
                by_absorbing > 1.05,
            ),
            (
                "The rule changes which method wins",
                f"{winners} different winners",
                "3; 2",
                winners >= 3,
                winners >= 2,
            ),
            (
                "His residual stops before cr agrees",
                f"in {early} of {rounds[:, :-1].size} cases",
                "a quarter; any",
                4 * early >= rounds[:, :-1].size,
                early > 0,
            ),
            (
                "Each effect's solutions correlate over 0.99",
                f"{correlation:.6f} or more",
                "0.99; 0.9",
                correlation > 0.99,
                correlation > 0.9,
            ),
        ]
    )


def _rules(report: Report, population: Rows, runs: Rows) -> None:
    report.heading("Every rule against the true error")
    report.text(
        f"""The *energy* of an error e is sqrt(e'Ce), with C the equations. It bounds the error of
        every solution and contrast, in units of its own standard error of prediction, and does not
        change with units or absorption. The rule `estimated-error` estimates it from PCG's
        coefficients. The table gives the range over the {len(runs)} runs of the true error where
        each rule stops; a reliable rule has a narrow one. The reference solution has an estimated
        error of {population["reference_error"]:.0e}."""
    )
    lines = []
    for rule in (*HIS_RULES, *OTHER_RULES):
        stops = [run["stops"][key(*rule)] for run in runs.values() if key(*rule) in run["stops"]]
        cells = ["", "", ""]
        if stops:
            energy, largest = ([stop[name] for stop in stops] for name in ("energy", "largest"))
            cells = [
                f"{min(energy):.2g} to {max(energy):.2g}",
                f"{max(energy) / min(energy):.1f}",
                f"{min(largest):.1e} to {max(largest):.1e}",
            ]
        lines.append([rule[0], f"{rule[1]:g}", str(len(stops)), *cells])
    header = [
        "Rule",
        "Tolerance",
        "Runs that met it",
        "True energy",
        "Largest / smallest",
        "Largest error of a breeding value (genetic SD)",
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
    caption = "The true error and three rules, round by round"
    report.text(f"{caption}.")
    report.figure("errors", caption, partial(_curves, runs))


def _curves(runs: Rows) -> Figure:
    figure, panels = new_figure(1, 3, size=(3.2, 3.5), sharey=True)
    names = {
        "energy": "true energy",
        "estimated-error": "its estimate",
        "relative-residual": "cr",
        "residual-change": "change in his residual",
    }
    for panel, name in zip(panels, (_DIAGONAL, _ABSORBED, _OURS), strict=True):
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
