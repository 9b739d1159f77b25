"""The page of the ordering study."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from experiments.orderings.measuring import QUICK_SHARE
from experiments.records import NotMeasured, Record, under
from experiments.report import Report, cell
from experiments.systems import APART
from mace.reports.plots import new_figure, three_digits

NAMED = ("natural", "mmd", "amd", "metis", "metis-tuned", "minfill", "multisection")
METHODS = (*NAMED, "auto")
COSTLY = 5e10  # flops, which take about a second
_CLEAR_GAIN = 0.95
_TERMS = {
    "An ordering": """is the sequence in which the equations are eliminated. The *fill* is the
        number of entries of the Cholesky factor that results, and the *flops* are the arithmetic
        operations that computing it takes.""",
    "`natural`": "leaves the equations as they stand.",
    "`mmd` and `amd`": """are multiple and approximate *minimum degree*. They always eliminate the
        equation that has the fewest neighbours.""",
    "`metis` and `metis-tuned`": """are *nested dissection*. They look for a *separator*, a few
        equations without which the rest falls into two parts, put it last, and go on in each part.
        The tuned one tries 20 separators each time, as Fikse did.""",
    "`minfill`": "is ours. It eliminates the equation that adds the least fill.",
    "`multisection`": """is ours too. It dissects, orders the parts and separators by minimum fill,
        and keeps plain `minfill` where that is better.""",
    "`auto`": "is the default. It takes those steps of `multisection` that can repay their time.",
    "The systems": f"""with a file's name are animal models with a mean, on real pedigrees. All
        others are simulated. *National* is a repeatability model with herds. *Small* and *Large*
        are Fikse's MACE equations in Klei's form; *absorbed* has both absorptions, and in *apart*
        the countries import only {APART:.0%} of their sires and dams.""",
}
Runs = dict[str, dict[str, Any]]  # by method


def render(record: Record) -> Report:
    report = Report("Orderings: which one wins where", record)
    report.text(
        """A sparse system of equations is solved by eliminating its unknowns one after another.
        Their order changes no solution, but it can change the arithmetic, counted in *flops*, a
        thousandfold. This page compares the package's ways to choose that order."""
    )
    with report.part("The conclusion"):
        _conclusion(report)
    if report.is_quick:
        report.text(f"**This is the quick scale**: {QUICK_SHARE} of each simulated system.")
    report.terms(_TERMS)
    report.sections(
        ("Flops", _flops),
        ("Why each wins where it does", _reasons),
        ("Fill", _fill),
        ("Time", _time),
    )
    return report


def _whole(report: Report) -> dict[str, Runs]:
    """The systems on which every method is measured."""
    runs = {name: under(report.rows, f"order | {name}") for name in under(report.rows, "system")}
    if not (whole := {name: each for name, each in runs.items() if each.keys() >= set(METHODS)}):
        raise NotMeasured
    return dict(whole)


def _excess(runs: Runs, method: str) -> float:
    return float(runs[method]["flops"] / min(runs[each]["flops"] for each in NAMED))


def _conclusion(report: Report) -> None:
    systems = list(_whole(report).values())
    worst = {method: max(_excess(runs, method) for runs in systems) for method in METHODS}
    costly = [_excess(runs, "auto") for runs in systems if runs["auto"]["flops"] > COSTLY]
    where_it_counts = f"""Where the factor takes over {COSTLY / 1e9:.0f} Gflop, which is about a
        second, it needs at most {max(costly, default=1):.2f} times as many."""
    report.text(
        f"""Over {len(systems)} systems, `multisection` needs at most {worst["multisection"]:.2f}
        times the flops of the best ordering for that system. For `minfill` the figure is
        {worst["minfill"]:.1f}, for `metis` {worst["metis"]:.1f} and for `amd` {worst["amd"]:.1f}.
        For the default, `auto`, which saves its own time on cheap factors, it is
        {worst["auto"]:.2f}. {where_it_counts * bool(costly)}"""
    )


def _by_method(report: Report, name: str, text: Callable[[dict[str, Any]], str]) -> None:
    def line(system: str) -> list[str]:
        runs = under(report.rows, f"order | {system}")
        return [system, *(cell(lambda each: text(runs[each]), method) for method in METHODS)]

    report.table(name, ["System", *METHODS], list(map(line, under(report.rows, "system"))))


def _flops(report: Report) -> None:
    caption = "Each ordering's flops, over those of the best one for that system."
    report.figure("flops", caption, partial(_draw, _whole(report)))
    report.text("These are the flops themselves, in billions.")
    _by_method(report, "flops", lambda row: three_digits(row["flops"] / 1e9))


def _fill(report: Report) -> None:
    report.text("These are the entries of the factor, in millions.")
    _by_method(report, "fill", lambda row: three_digits(row["factor_nonzeros"] / 1e6))


def _time(report: Report) -> None:
    report.text(
        """These are the seconds of the ordering itself, with the count of its fill.
        Short ones are the best of several runs."""
    )
    _by_method(report, "time", lambda row: three_digits(row["seconds"]))


def _reasons(report: Report) -> None:
    report.text(
        """A factor's longest column, of c entries, begins a dense block that costs c^3 / 3 flops.
        The table shows how long that column is under minimum fill and under dissection, and what
        share of the best ordering's flops its block takes. The *core* is what is left once an
        animal's traits are merged, and the animals that cause next to no fill are eliminated."""
    )
    lines, gains = [], []
    for name, runs in _whole(report).items():
        system, best = report.rows[f"system | {name}"], min(NAMED, key=lambda m: runs[m]["flops"])
        share = runs[best]["longest"] ** 3 / 3 / runs[best]["flops"]
        lines.append(
            [
                *(name, f"{system['equations']:,}", f"{system['core'] / system['equations']:.0%}"),
                *(
                    f"{runs[method]['longest']:,}"
                    for method in ("minfill", "metis", "multisection")
                ),
                *(best, f"{share:.0%}", runs["auto"]["chosen"]),
            ]
        )
        undissected = min(row["flops"] for row in runs.values() if row["chosen"] == "minfill")
        if runs["multisection"]["flops"] < _CLEAR_GAIN * undissected:
            gains.append(name)
    header = ["System", "Equations", "Core", "Longest: minfill", "metis", "multisection"]
    report.table("reasons", [*header, "Best", "Its dense block", "`auto` takes"], lines)
    report.text(
        """**Minimum fill wins where sires link everything.** A bull with sons in many countries, or
        daughters in many herds, lies in every separator, so no separator is small. The much-used
        parents end in one dense block whatever is done, and the best ordering is the one that keeps
        that block shortest. Minimum degree counts neighbours that are joined already as if they
        cost something, and dissection puts whole separators into the block."""
    )
    report.text(
        f"""**Dissection wins where a population falls into parts** that few individuals link, such
        as regions, or countries that trade little. Minimum fill sees only an equation's neighbours,
        so it eliminates those links early and joins the parts into one long block. Dissection helps
        by over {1 - _CLEAR_GAIN:.0%} on: {"; ".join(gains) or "none of these systems"}.
        `multisection` improves on METIS there, as it first takes the fringe away and then orders
        each part in view of the separators around it."""
    )
    report.text(
        """**On a cheap factor the quickest ordering wins.** It takes longer to order a small or
        shallow pedigree than to factor it, so `auto` stops after one pass of minimum fill. If you
        will refactor such a matrix very often, name `multisection`."""
    )


def _draw(systems: dict[str, Runs]) -> Figure:
    shown = METHODS[1:]
    excess = np.array([[_excess(runs, method) for method in shown] for runs in systems.values()])
    figure, (panel,) = new_figure(size=(9.5, 0.9 + 0.3 * len(systems)))
    panel.imshow(excess, "Oranges", LogNorm(1, 8), aspect="auto")
    for (i, j), value in np.ndenumerate(excess):
        colour = "white" if value > 3.5 else "black"
        panel.text(j, i, three_digits(value), ha="center", va="center", color=colour, fontsize=9)
    panel.set_xticks(range(len(shown)), shown, fontsize=9)
    panel.set_yticks(range(len(systems)), list(systems), fontsize=9)
    panel.tick_params(length=0, labeltop=True, labelbottom=False)
    panel.spines[:].set_visible(False)
    return figure
