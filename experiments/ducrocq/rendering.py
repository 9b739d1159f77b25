"""Ducrocq's table and figures, ours beside his."""

from functools import partial
from typing import Any

import numpy as np

from experiments.claims import over_replicates, spread
from experiments.ducrocq import figures
from experiments.ducrocq.claims import ICD, claims, gain_of_icd, large_rounds, smaller_rounds
from experiments.ducrocq.depth import HERD_SIZE, SMALLEST_GROUP
from experiments.ducrocq.measuring import (
    EIGENVALUES,
    POPULATION,
    RUNS,
    SHALLOW,
    SMALLER,
    THREE_FIGURES,
)
from experiments.races import RACE_HEADER, RESIDUAL, about_scipy, race_cells
from experiments.records import NotMeasured, Record, Rows, under
from experiments.report import Report, cell, cells
from mace.simulation.type_traits import ANIMALS, DEEPEST, GROUPS, HERD_CLASSES, RECORDS

# Correlation with the final solution, mean and largest difference, and % of its standard deviation.
TABLE_I: dict[str, dict[int, tuple[float, ...]]] = {
    "ICD 0.9": {10: (0.9868, 0.059, 0.226, 92.6), 20: (0.9986, 0.020, 0.074, 97.3),
                40: (0.99998, 0.0024, 0.0087, 99.8), 60: (1.0, 0.00027, 0.001, 100.0)},
    "GS-J 0.9": {40: (0.9879, 0.041, 0.591, 95.0), 80: (0.9988, 0.011, 0.365, 98.6),
                 150: (0.99994, 0.0025, 0.108, 100.1)},
}  # fmt: skip
_TERMS = {
    "ICD": """is his method. It corrects the solution again and again with an incomplete Cholesky
        decomposition: a factor of the equations that leaves out what links two mates.""",
    "GS-J": """is the standard method of his day: Gauss-Seidel iteration on the fixed effects, and
        second-order Jacobi iteration on the breeding values.""",
    "PCG": "is our solver: conjugate gradients, with his factor as the preconditioner.",
    "A round": "is one iteration.",
    "The relaxation": """is the number after a method's name. For ICD it is the share of each
        correction that is applied, and `auto` estimates a safe one. For GS-J it is the weight of
        the last round's change.""",
    "The largest eigenvalue": """is that of the equations after division by his factor. It is 1 for
        an exact factor. ICD converges only if the relaxation times this eigenvalue is under 2.""",
    "Three exact figures": f"""means that no breeding value is off by more than {THREE_FIGURES}
        points, in a trait with a standard deviation of 1.4 points.""",
    "The relative change": """is the norm of a round's change in the breeding values, divided by
        their own norm.""",
}


def render(record: Record) -> Report:
    report = Report("Ducrocq: an approximate incomplete factor", record)
    rows = report.rows
    report.paper(
        """A national evaluation of cattle has an equation for each of a million animals, and is
        solved by improving a guess again and again. Ducrocq asked whether a rough factorisation of
        the equations, which costs next to nothing, gets there in fewer such iterations than the
        standard method of his day. He used the type scores of French Holsteins.""",
        """Ducrocq V (1992). Solving animal model equations through an approximate incomplete
        Cholesky decomposition. *Genetics Selection Evolution* 24(3): 193-209.""",
    )
    report.conclusion(claims(report), partial(_gain, rows), partial(_deep_pedigrees, rows))
    if report.record["population"] < POPULATION:
        report.text(
            """**These rows are of an earlier simulation**, whose bulls' pedigrees were complete. It
            was not calibrated to the eigenvalue."""
        )
    report.terms(_TERMS)
    report.verdicts(
        f"""The repeated runs are of five populations of {SMALLER[report.record["scale"]]:.0%} of
        his size, each calibrated on its own. That some relaxation always converges is a theorem,
        and gets no verdict. His gain in time came from reading files less often, so we judge the
        rounds."""
    )
    report.sections(
        ("The large population", _population),
        ("Table I: distance from the final solution", _table_i),
        ("Our PCG beside his two methods", _methods),
        ("Figures 3 to 5", _figures),
        ("The eigenvalue against the depth of a pedigree", _depths),
    )
    report.heading("What the simulation cannot show")
    report.text(
        """Convergence depends on how herds, sires and groups are confounded, which the paper does
        not report. Other populations would meet the same calibration and take other numbers of
        rounds. The real pedigrees come without records, so their herds are made up."""
    )
    return report


def _gain(rows: Rows) -> str:
    """A gain is infinite, 0 or undefined where a method did not converge."""
    large = gain_of_icd(partial(large_rounds, rows))
    gains = over_replicates(lambda n: gain_of_icd(partial(smaller_rounds, rows, n)))
    known = [gain for gain in gains if 0 < gain < np.inf]
    span = " to ".join(dict.fromkeys(f"{each(known):.0f}" for each in (min, max) if known))
    return " ".join(
        [
            f"""On the large population, the standard method needs {large:.1f} times the iterations
            of Ducrocq's, where the paper has nearly 4."""
            * (0 < large < np.inf),
            f"On smaller ones that figure is {span}." * bool(known),
            f"""In {len(gains) - len(known)} of {len(gains)} populations, his method or the standard
            one did not converge."""
            * (len(known) < len(gains)),
        ]
    )


def _deep_pedigrees(rows: Rows) -> str:
    real = [row for name, row in under(rows, "depth").items() if not name.startswith("simulated")]
    grouped, ungrouped = (
        sum(max(row[case], default=1) > EIGENVALUES[1] for row in real)
        for case in ("with groups", "no groups")
    )
    on_real = f""", and would do so on {grouped} of {len(real)} real pedigrees ({ungrouped} without
        groups for unknown parents)""" * bool(real)
    outcome = "diverges" if rows["complete"]["status"] == "diverged" else "does not diverge"
    return f"""With his settings his method {outcome} once the bulls'
        pedigrees are complete{on_real}."""


def _population(report: Report) -> None:
    rows = report.rows
    population = rows["population"]
    report.text("The simulation was calibrated to these figures and to his heritability of 0.25.")
    counts = {
        "Animals": (ANIMALS, population["animals"]),
        "Records": (RECORDS, population["records"]),
        "Herd classes": (HERD_CLASSES, population["levels"][0]),
        "Age classes": (400, population["levels"][1]),
        "Stage classes": (600, population["levels"][2]),
        "Groups of unknown parents": (GROUPS, population["groups"]),
        "Generations in the longest line": (DEEPEST, population["longest_path"]),
    }
    lines = [[name, f"{his:,}", f"{own:,}"] for name, (his, own) in counts.items()]
    bounds = " to ".join(f"{each:.2f}" for each in EIGENVALUES)
    lines.append(["Largest eigenvalue", bounds, f"{population['largest_eigenvalue']:.2f}"])
    report.table("population", ["Figure", "Paper", "Ours"], lines)
    with report.part("The calibration of the eigenvalue"):
        report.text(
            f"""He gives no eigenvalue, but his ICD converged at 0.9 and not at 1.0, which sets
            these bounds. With complete pedigrees in the elite, the bulls and their dams, ours is
            {rows["complete"]["largest_eigenvalue"]:.2f}. We made the old elite animals' parents
            unknown more and more often, until it lay in the middle of his bounds. That took
            {rows["calibration"]["untraced"]:.0%} of them. No count of rounds played a part."""
        )


def _table_i(report: Report) -> None:
    def figures(values: Any) -> list[str]:
        return [f"{values[0]:.5f}", f"{values[1]:.2g}", f"{values[2]:.2g}", f"{values[3]:.1f}"]

    def ours(name: str, rounds: int) -> list[str]:
        run = report.rows[f"run | {name}"]
        if run["status"] == "diverged" or str(rounds) not in run["table"]:
            raise NotMeasured("it diverges" if run["status"] == "diverged" else "it has converged")
        return figures(run["table"][str(rounds)])

    lines = []
    for name in (*TABLE_I, "ICD auto", "PCG"):
        published = TABLE_I.get(name, {})
        for rounds in published or (10, 20, 40, 60):
            if published:
                lines.append([name, str(rounds), "paper", *figures(published[rounds])])
            lines.append([name, str(rounds), "ours", *cells(4, ours, name, rounds)])
    report.text(
        """Each row compares the breeding values after a round with the final ones, in points. His
        final solution is the method's own last round. Ours is exact to 12 digits."""
    )
    header = ["Method", "Round", "Source", "Correlation", "Mean difference", "Largest difference"]
    report.table("table1", [*header, "Standard deviation (% of final)"], lines)


def _methods(report: Report) -> None:
    rows = report.rows

    def large(name: str) -> list[str]:
        run = rows[name if name == "shallow" else f"run | {name}"]
        rounds = large_rounds(rows, name, "largest_error")
        shown = f"{rounds:.0f}" if np.isfinite(rounds) else f"over {len(run['largest_error'])}"
        relaxation = f"{run['relaxation']:.2f}" if run["relaxation"] else ""
        return [relaxation, "it diverges" if run["status"] == "diverged" else shown]

    def smaller(name: str) -> str:
        rounds = over_replicates(lambda n: smaller_rounds(rows, n, name, "largest_error"))
        return spread(rounds, ".0f")

    def milliseconds(name: str) -> str:
        if "time" in rows:
            return spread(1000 * np.array(rows["time"][RUNS[name].method]), ".0f")
        return f"{1000 * Rows(rows[f'run | {name}'])['seconds_a_round']:.0f}"

    report.text(
        """The table gives the rounds to three exact figures. Brackets hold the range over the five
        smaller populations, or over five repetitions of a timing on the large one. "No convergence"
        means none within the rounds that the method was given."""
    )
    his = {ICD: "40 to 45", "ICD 1.0": "it diverges", "GS-J 0.9": "over 150"}
    lines = []
    for name in (*RUNS, "shallow"):
        relaxation, rounds = cells(2, large, name)
        label = name if name in RUNS else f"ICD, {SHALLOW} generations"
        time = cell(milliseconds, name) if name in RUNS else ""
        lines.append([label, relaxation, his.get(name, ""), rounds, cell(smaller, name), time])
    header = ["Method", "Relaxation", "Paper", "Large run", "Smaller populations", "A round (ms)"]
    report.table("methods", header, lines)
    with report.part("The comparison with SciPy"):
        report.text(
            f"""The next table sets our PCG beside SciPy's conjugate gradients, to a residual of
            {RESIDUAL:.0e} of the right-hand side. Each time is the best of at least two runs. We
            start from the parents, Mendelian variances and records. {about_scipy(rows["race"])}"""
        )
        report.table("race", RACE_HEADER, [race_cells(rows["race"])])


def _figures(report: Report) -> None:
    runs = {name: report.rows[f"run | {name}"] for name in RUNS}
    for number, caption, key, label in (
        (3, "The relative change in a round.", "relative_change", "Relative change"),
        (4, "The largest change in a round.", "largest_change", "Largest change (points)"),
    ):
        draw = partial(figures.curves, runs, key, label)
        report.figure(f"figure{number}", f"Figure {number}. {caption}", draw)
    caption = """The mean distance from the final solution. The open marks are those of his Table I,
        as he prints no values of his own figures."""
    his = {name: {n: row[1] for n, row in table.items()} for name, table in TABLE_I.items()}
    with report.part("The mean distance by round"):
        means = {name: Rows(runs[name])["mean_error"] for name in his}
        report.figure("errors", caption, partial(figures.errors, means, his))
    name = "ICD auto" if runs[ICD]["status"] == "diverged" else ICD
    caption = f"Figure 5. The animals by the size of their change in a round of {name}."
    report.figure("figure5", caption, partial(figures.classes, runs[name]))


def _depths(report: Report) -> None:
    pedigrees = dict(sorted(under(report.rows, "depth").items()))
    report.text(
        f"""He noticed that the factor worsens with the number of generations. Here each pedigree is
        traced back from its recorded animals, one generation at a time. In a real pedigree these
        are the animals without offspring. They are put at random into herds of {HERD_SIZE}, with
        his heritability. The unknown parents form up to {GROUPS} fixed groups of at least
        {SMALLEST_GROUP}, as in his model, or none. Groups raise the eigenvalue, most of all
        where the records are few. The simulated pedigrees have the size of the smaller populations,
        and get their herds and groups in the same way, so their eigenvalues differ from those
        above. Add your own pedigree with `--pedigree FILE`."""
    )
    lines = []
    for name, row in pedigrees.items():
        if eigenvalues := row["with groups"]:
            failing = (g for g, x in enumerate(eigenvalues, 1) if x > EIGENVALUES[1])
            sizes = f"{row['animals'][-1]:,}", str(len(eigenvalues)), f"{eigenvalues[-1]:.2f}"
            lines.append([name, *sizes, str(next(failing, "never")), f"{row['no groups'][-1]:.2f}"])
    header = ["Pedigree", "Animals", "Generations", "Largest eigenvalue"]
    report.table(
        "depth",
        [*header, "Generations from which ICD 0.9 diverges", "Eigenvalue, no groups"],
        lines,
    )
    caption = "The eigenvalue against the depth. Above the dotted line, ICD 0.9 diverges."
    report.figure("depth", caption, partial(figures.depths, pedigrees))
