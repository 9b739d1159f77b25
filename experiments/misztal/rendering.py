"""Misztal's table and figures, ours beside his, and our solvers beside the usual route."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments.claims import UNDETERMINED, shown, spread
from experiments.measurements import replicates
from experiments.misztal.claims import (
    CASES,
    TABLE_1,
    centring_matters,
    claims,
    count,
    plain_is_slow,
)
from experiments.misztal.equations import TOLERANCE
from experiments.misztal.measuring import (
    BICGSTAB,
    GROUPS,
    MOST_ROUNDS,
    PCG,
    REPEATS,
    SIZES,
    SMALLER,
    TINY,
    UNCHANGED,
)
from experiments.misztal.routes import ERROR, FORMS, USUAL
from experiments.records import NotMeasured, Record, Rows, under
from experiments.report import Report, cell, cells, paper_style
from mace.reports.plots import GREY, new_figure, three_digits
from mace.simulation.herds import SCORE_VARIANCES

_TERMS = {
    "A and H": """are relationship matrices. A comes from the pedigree, and H is A with the changes
        that genotypes bring.""",
    "The regular equations": "are the usual mixed model equations, with the inverse of A.",
    "The unsymmetric equations": """are the same ones with the animals' rows multiplied by H, so
        that H needs no inverse.""",
    "b": """is the size of the changes. As in the paper, the relationships among some random animals
        are each raised by a random number between 0 and b.""",
    "PCG and Bi-CGSTAB": """are iterative solvers. PCG (preconditioned conjugate gradients) needs
        symmetric equations. Bi-CGSTAB does not, and multiplies by them twice in a round.""",
    "A round": f"""is one iteration. A run has converged once its squared residual, relative to the
        right-hand side's, is under {TOLERANCE:g}. We allow {MOST_ROUNDS:,} rounds.""",
    "The plain preconditioner": """is the diagonal of the regular equations. For the unsymmetric
        equations he *modifies* it, by first multiplying by the inverse of A.""",
    "Groups": f"""are fixed effects that stand in for unknown parents. The paper does not say
        whether its model had any, so we run it without groups and with {max(GROUPS.values())}.""",
}


def render(record: Record) -> Report:
    report = Report("Misztal: single-step without the inverse of H", record)
    rows, smaller = report.rows, SMALLER[report.record["scale"]]
    report.paper(
        """Genotypes change what we know of the relationships among animals. The usual equations of
        an evaluation need the inverse of the matrix of those relationships, which nobody could then
        compute for a whole country. Misztal and his colleagues rewrote the equations so that they
        need no inverse, and asked whether they can still be solved by iteration. They used the
        final scores of 6.2 million US Holsteins.""",
        """Misztal I, Legarra A and Aguilar I (2009). Computing procedures for genetic evaluation
        including phenotypic, full pedigree, and genomic information. *Journal of Dairy Science*
        92(9): 4648-4655. doi:10.3168/jds.2009-2064.""",
    )
    report.conclusion(claims(report), partial(_works, rows), partial(_groups_matter, rows))
    report.terms(_TERMS)
    report.verdicts(
        f"""Each run is made without groups and with them, and both count. The repeated runs are of
        five populations of {smaller[0]:,} animals, with changes among {smaller[2]:,}, or
        {REPEATS} timings of a round on the large one."""
    )
    report.heading("The plain preconditioner")
    with report.part():
        _plain(report)
    with report.part("The large population"):
        _population(report)
    _table_1(report)
    _figures(report)
    report.heading("With genotypes: our solvers beside the usual route")
    with report.part():
        _routes(report)
    report.heading("What the simulation cannot show")
    report.text(
        """The paper gives neither its fixed effects nor its variances. We have herd-years, classes
        of age and stage, a heritability of 0.3 and a repeatability of 0.6, and the rounds depend on
        all of these. That a round of Bi-CGSTAB costs two of PCG follows from its two products, so
        it gets no verdict. His seconds are of a processor of 2009."""
    )
    return report


def _works(rows: Rows) -> str:
    ratios = [count(rows[start + UNCHANGED]) / count(rows[start + BICGSTAB]) for start in GROUPS]
    return f"""On the large population, the equations without an inverse take
        {" or ".join(shown(ratio, ".1f") for ratio in ratios)} times the iterations of the usual
        ones, where the paper has {TABLE_1[UNCHANGED].rounds / TABLE_1[BICGSTAB].rounds:.1f}."""


def _groups_matter(rows: Rows) -> str:
    without, grouped = (_rounds(rows[start + PCG]) for start in GROUPS)
    return f"""The usual solver takes {without} iterations without groups
        for unknown parents and {grouped} with them, against the paper's {TABLE_1[PCG].rounds}."""


def _rounds(row: Any) -> str:
    rounds = len(row["history"])
    return f"{rounds:,}" if row["status"] == "converged" else f"{row['status']} at {rounds:,}"


def _population(report: Report) -> None:
    population = report.rows["population"]
    report.heading("The large population")
    report.text(
        f"""The simulation was calibrated to these counts alone. It has
        {population["herd_years"]:,} herd-years, and {population["equations"]:,} equations without
        the groups."""
    )
    names = {"animals": "Animals", "records": "Records", "changed": "Animals with changes"}
    lines = [
        [name, f"{his:,}", f"{population[key]:,}"]
        for (key, name), his in zip(names.items(), SIZES["paper"], strict=True)
    ]
    report.table("population", ["Count", "Paper", "Ours"], lines)


def _table_1(report: Report) -> None:
    rows = report.rows

    def rounds(start: str, key: str) -> str:
        return _rounds(rows[start + key])

    def smaller(start: str, key: str) -> str:
        return spread([count(rows[f"{start}smaller | {n}"][key]) for n in replicates()], ",.0f")

    def seconds(start: str, key: str) -> str:
        if f"{start}time" in rows:
            return spread(rows[f"{start}time"]["seconds"][key], "#.3g")
        if "seconds_a_round" not in rows[start + key]:
            raise NotMeasured
        return three_digits(rows[start + key]["seconds_a_round"])

    report.heading("Table 1: rounds, and seconds a round")
    report.text(
        """The regular equations have the plain preconditioner, and the unsymmetric ones the
        modified. Brackets hold the range over the five smaller populations, or over the repetitions
        of a timing."""
    )
    header = ["Equations", "Rounds, paper"]
    header += [f"{size}, {case}" for case in CASES.values() for size in ("Large", "Smaller")]
    lines = [
        [his.name, str(his.rounds), *(cell(f, s, key) for s in CASES for f in (rounds, smaller))]
        for key, his in TABLE_1.items()
    ]
    report.table("table1", header, lines)
    header = ["Equations", "A round, paper (s)", *(f"Large, {case} (s)" for case in CASES.values())]
    lines = [
        [his.name, str(his.seconds), *(cell(seconds, start, key) for start in CASES)]
        for key, his in TABLE_1.items()
    ]
    report.table("table1-times", header, lines)
    if next(claim for claim in report.claims if claim.unreported).verdict != UNDETERMINED:
        with report.part("The test with uncentred scores"):
            report.text(centring_matters(rows).reason)


def _plain(report: Report) -> None:
    rows = report.rows
    plain, tiny = rows["plain | large"], rows["plain | small"]
    error = plain["largest_difference"] / SCORE_VARIANCES["genetic"] ** 0.5
    verb = "converges in" if plain["status"] == "converged" else "has not converged after"
    outcome = f"{verb} {len(plain['history'])}"
    report.text(
        f"""He says that the unsymmetric equations converged with it on small data, and diverged on
        large. We ran them without groups. On {TINY[0]} animals the rounds are {_rounds(tiny)}. On
        the large population the modified preconditioner takes {_rounds(rows[UNCHANGED])}, and the
        plain one {outcome}. Its squared residual is then {plain["history"][-1]:.0e},
        and a breeding value is off by up to {error:.2g} genetic standard deviations. Figure 2 shows
        its course."""
    )
    with report.part("The test of its precision"):
        report.text(plain_is_slow(rows))


def _figures(report: Report) -> None:
    report.heading("Figures 1 and 2")
    for number, caption, keys in (
        (1, "The regular equations of the large population.", (PCG, BICGSTAB)),
        (
            2,
            "Its unsymmetric equations, by Bi-CGSTAB.",
            (UNCHANGED, "unsymmetric | 0.03", "plain | large"),
        ),
    ):
        with report.part(f"Figure {number}"):
            panels = {
                case: {
                    key: report.rows[start + key]["history"]
                    for key in keys
                    if start + key in report.rows
                }
                for start, case in CASES.items()
                if start + keys[0] in report.rows
            }
            if not panels:
                raise NotMeasured
            report.figure(
                f"figure{number}",
                f"Figure {number}. {caption} The dotted line is the tolerance, and the open "
                "marks on it are the rounds of his Table 1.",
                partial(_curves, panels),
            )


def _routes(report: Report) -> None:
    rows = report.rows
    animals, genotyped, snps = rows[f"route | {FORMS[-1]}"]["size"]
    report.text(
        f"""This goes beyond the paper. Of {animals:,} simulated animals, {genotyped:,} are
        genotyped at {snps:,} SNPs. The usual route forms their genomic relationships (G) by BLAS,
        inverts those and their pedigree relationships (A22) in dense blocks, and runs SciPy's
        conjugate gradients with the diagonal preconditioner on the ready sparse matrix. The other
        routes are [forms](../../docs/single-step.md#choosing-a-form) of `mace blup`, of which
        `auto` is the default and `unsymmetric` is his. Each route stops once no breeding value is
        off by more than {ERROR:g} of the largest. Our times include everything after reading, and
        the peak of memory includes the simulation's."""
    )

    def figures(name: str) -> list[str]:
        row = rows.finished(f"route | {name}")
        iterating = row["seconds"]["iterating"]
        numbers = row["total"] - iterating, iterating, row["total"], row["peak_memory"] / 1e9
        return [f"{row['rounds']:,}", *map(three_digits, numbers)]

    def gain(name: str, given: str = "") -> str:
        keys = f"route | {USUAL}", f"route | {name}"
        usual, own = map(rows.finished, keys)
        ratio = (usual["total"] - usual["seconds"].get(given, 0)) / own["total"]
        report.together(*keys)
        return f"{ratio:.1f}"

    forms = [name for name in under(rows, "route") if name != USUAL]
    lines = [[name, *cells(5, figures, name), cell(gain, name)] for name in (*forms, USUAL)]
    header = ["Route", "Rounds", "Set-up (s)", "Iterating (s)", "Total (s)", "Peak (GB)"]
    report.table("routes", [*header, "Usual route's time / this"], lines)
    report.text(
        """The usual route would gain more from being given G and A22 ready made than from a better
        preconditioner. These are its ratios without the one part of its time, and without the
        other."""
    )
    parts = "forming G and A22", "iterating"
    lines = [[name, *(cell(gain, name, part) for part in parts)] for name in forms]
    report.table("routes-without", ["Route", *(f"Without {part}" for part in parts)], lines)


def _curves(panels: dict[str, dict[str, list[float]]]) -> Figure:
    figure, axes = new_figure(1, len(panels), size=(4.6, 3.6), sharey=True)
    for panel, (case, curves) in zip(axes, panels.items(), strict=True):
        for key, history in curves.items():
            name = TABLE_1[key].name.split(", ")[1] if key in TABLE_1 else "b = 0, plain"
            rounds = np.arange(len(history)) + 1
            style = {"markevery": 25, "markersize": 4, "linewidth": 1}
            (line,) = panel.semilogy(rounds, history, label=name, **style)
            if key in TABLE_1:
                panel.plot(TABLE_1[key].rounds, TOLERANCE, **paper_style(line.get_color()))
        panel.axhline(TOLERANCE, color=GREY, linewidth=0.8, linestyle=":", marker="")
        panel.set(xlabel="Round", title=case.capitalize())
    axes[0].set_ylabel("Squared relative residual")
    entries = axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=3, frameon=False)
    return figure
