"""Faux and Gengler's tables, ours beside theirs."""

from functools import partial

import numpy as np

from experiments.faux import coefficients, figures, published
from experiments.faux.claims import LARGEST, claims, gain_in_work, gains_in_time
from experiments.faux.measuring import FULL, REAL_SELECTED, REPEATS
from experiments.faux.published import EXAMPLE, GAIN_OF_B, MEAN_GAIN_OF_B, TABLE_3, TABLE_6
from experiments.records import Record, Rows, under
from experiments.report import Report, cell, cells
from experiments.timing import interval
from mace.reports.plots import three_digits

_NAMES = [name for name, row in EXAMPLE.items() if row[2]]
_TERMS = {
    "A22": """is the matrix of pedigree relationships among some *selected* animals, such as the
        genotyped ones. The other animals are *excluded*.""",
    "Extracting": """so many generations means keeping the selected animals and their ancestors up
        to that far back.""",
    "T^-1": """is the inverse of the triangular factor in A22 = TDT', where D is diagonal. Its
        *pattern* is where it can be non-zero, and its *density* is the share of such places below
        the diagonal. Their *pattern algorithm* finds them from the pedigree alone.""",
    "The contributors": "of an animal are the earlier selected animals in its row of the pattern.",
    "Algorithm A": """inverts A22 one animal at a time, and computes every entry of T^-1. *Algorithm
        B* computes only the contributors' entries.""",
    "EMPTY, PROD and LS": """are B's procedures for a row. EMPTY is for a row without contributors,
        PROD multiplies by the inverse so far, and LS solves a linear system among the
        contributors. B takes the cheapest.""",
    "N": """is the error of an inverse from a pedigree that is cut short: the sum of its squared
        errors, divided by the sum of squares of the true inverse. It is a square, so an N of 1e-14
        is a relative error of 1e-7, which is small, but far above rounding.""",
}


def render(record: Record) -> Report:
    report = Report("Faux and Gengler: the inverse of A22", record)
    report.paper(
        """A genomic evaluation needs the inverse of the matrix of pedigree relationships among the
        genotyped animals, and the time to invert it grows as the cube of their number. Faux and
        Gengler asked whether the pedigree shows beforehand which parts of that work would only give
        zeros, and how much time it saves to skip them. They used the dairy pedigree of
        Luxembourg.""",
        """Faux P and Gengler N (2013). Inversion of a part of the numerator relationship matrix
        using pedigree information. *Genetics Selection Evolution* 45: 45.
        doi:10.1186/1297-9686-45-45.""",
    )
    if report.is_quick:
        report.text("Each selection is a tenth of the size that the claims name.")
    report.conclusion(claims(report), partial(_gain, report.rows), partial(_ours, report.rows))
    report.terms(_TERMS)
    report.verdicts(
        """The algorithms are theirs, as published. Counts are cheap here, so ours are from five
        further populations as large as the main one. Times are from repetitions on the main one."""
    )
    report.sections(
        ("The time of their algorithms", _published_times),
        ("Our faster routes", _our_times),
        ("Table 7: the work of Algorithm B", _table_7),
        ("The example of 12 animals", _example),
        ("Tables 3 and 6: the population", _population),
        ("Figures 2 to 9", _figures),
        ("Real pedigrees", _real),
        ("Inbreeding and the inverse of A", coefficients.render),
    )
    report.heading("What the simulation cannot show")
    report.text(
        """It mates at random within an elite and a commercial stratum, so it has no herds, no
        breeds and no avoidance of inbreeding. Sparsity depends on how the incomplete pedigrees
        cluster, which the paper does not report."""
    )
    return report


def _gain(rows: Rows) -> str:
    time = np.mean([np.median(gains_in_time(rows, size)) for size in GAIN_OF_B])
    return f"""Skipping the zeros that the pedigree predicts divides the time of Faux and Gengler's
        inversion by {time:.2f} on average, where the paper has {MEAN_GAIN_OF_B}."""


def _ours(rows: Rows) -> str:
    def gain(size: int) -> str:
        race, animals = rows[f"race | {size}"], rows[f"sparsity | {size}"]["selected"]
        return f"{race['lapack'] / race['schur']:.1f} for {animals:,} animals"

    return f"""Our own route eliminates the unselected animals. The ratio of the time of LAPACK's
        dense inversion to ours is {gain(min(GAIN_OF_B))}, and {gain(LARGEST)}."""


def _published_times(report: Report) -> None:
    def ours(size: int) -> list[str]:
        row, gains = report.rows[f"published | {size} | {FULL}"], gains_in_time(report.rows, size)
        figures = (_with_interval(values) for values in (row["A"], row["B"], gains))
        return [f"{row['selected']:,}", str(len(gains)), *figures, f"{row['error']:.0e}"]

    report.text(
        """As in the paper, these are seconds of processor time on one core, with the whole pedigree
        and a ready A22, and B's time includes its pattern. A and B take turns. A repeated time is
        the mean, with its 99% confidence interval; the paper had 20 repetitions of every size. The
        error is the largest in either inverse, relative to its largest entry."""
    )
    lines = [[*cells(6, ours, size), str(GAIN_OF_B.get(size, ""))] for size in REPEATS]
    header = ["Selected", "Repetitions", "A (s)", "B (s)", "A / B", "Error", "A / B, paper"]
    report.table("published", header, lines)
    with report.part("The comparison of the patterns"):
        differing = sum(report.rows[f"published pattern | {n}"]["differences"] for n in GAIN_OF_B)
        report.text(
            f"""In the paper's three selections, their pattern algorithm and ours, which uses an
            elimination tree, differ in {differing:,} places."""
        )


def _with_interval(values: list[float]) -> str:
    mean = three_digits(float(np.mean(values)))
    return f"{mean} ± {interval(values):.2f}" if len(values) > 1 else mean


def _our_times(report: Report) -> None:
    rows = report.rows

    def batched(size: int, method: str) -> str:
        return three_digits(rows[f"time | {size} | {method} | {FULL}"]["seconds"])

    def race(size: int) -> list[str]:
        row = rows[f"race | {size}"]
        times = map(three_digits, (row["lapack"], row["schur"]))
        return [*times, f"{row['lapack'] / row['schur']:.1f}", f"{row['error']:.0e}"]

    report.text(
        """These are seconds on all cores, with the whole pedigree. The methods `recursive` and
        `pattern` are A and B on batches of 128 rows, which turns their work into matrix products.
        That helps A's full rows more than B's scattered ones. They and LAPACK's dense inversion
        start from a ready A22. `schur`, our default, starts from the pedigree. The error is the
        largest difference between `schur` and LAPACK, relative to the largest entry."""
    )
    lines = [
        [
            f"{rows[f'sparsity | {size}']['selected']:,}",
            *(cell(batched, size, method) for method in ("recursive", "pattern")),
            *cells(4, race, size),
        ]
        for size in GAIN_OF_B
    ]
    header = ["Selected", "recursive (s)", "pattern (s)", "LAPACK (s)", "schur (s)"]
    report.table("speed", [*header, "LAPACK / schur", "Error"], lines)
    keys = f"race | {LARGEST}", f"published | {LARGEST} | {FULL}"
    if len({report.record["setup_of"].get(key) for key in keys} - {None}) > 1:
        report.text(
            """Their published algorithms were timed apart from these routes. So do not compare the
            seconds of the two, here or in Figures 3 and 5."""
        )
    with report.part("The operator"):
        row = rows.finished("operator")
        report.text(
            f"""Our operator multiplies by the inverse without forming it. For {row["selected"]:,}
            selected animals it takes {row["seconds"]["set-up"]:.1f} s to set up,
            {1000 * row["seconds"]["product"]:.0f} ms for a product and
            {row["seconds"]["diagonal"]:.1f} s for its diagonal. The process peaks at
            {row["peak_memory"] / 1e9:.2f} GB. A22 times the product gives the vector back to
            {row["error"]:.0e}."""
        )


def _table_7(report: Report) -> None:
    report.text(
        """Their table gives the order of each procedure's cost, for row i with k contributors. We
        count the multiplications as below, with the addition to the inverse included. Algorithm A
        is PROD with k = i."""
    )
    orders = [
        ["EMPTY", "1", "1"],
        ["LS", "k^3, k^2 and k", "k^3 / 6 + 2 k^2 + k"],
        ["PROD", "k^2 and k i", "k^2 + k i"],
    ]
    report.table("table7", ["Procedure", "Terms, paper", "Multiplications, ours"], orders)
    report.text(
        """Summed over the rows, they give the next table. The paper expects B's gain to grow beyond
        80,000 selected animals, and did not measure that."""
    )
    lines = []
    for size in TABLE_6:
        row, work = report.rows[f"sparsity | {size}"], report.rows[f"work | {size}"]
        shares = (f"{share:.0%}" for share in row["procedures"].values())
        counts = (three_digits(n / 1e9) for n in (work["B"]["LS"], work["B"]["PROD"], work["A"]))
        lines.append(
            [f"{row['selected']:,}", *shares, *counts, f"{gain_in_work(report.rows, size):.2f}"]
        )
    header = ["Selected", "Rows by EMPTY", "By LS", "By PROD", "LS (billions)", "PROD (billions)"]
    report.table("table7-counts", [*header, "A (billions)", "A / B"], lines)


def _figures(report: Report) -> None:
    for number, (caption, prepare) in figures.NUMBERED.items():
        with report.part(f"Figure {number}"):
            report.figure(f"figure{number}", f"Figure {number}. {caption}", prepare(report.rows))


def _example(report: Report) -> None:
    rows = report.rows
    caption = "Figure 1. The example's pedigree. Squares are selected, and circles excluded."
    report.figure("figure1", caption, figures.example)
    example = {name: np.array(matrix, dtype=float) for name, matrix in rows["example"].items()}
    for number, key, caption, printed in (
        (1, "a22", "A22", published.TABLE_1),
        (2, "t_inverse", "T^-1", published.TABLE_2),
        (5, "pattern", "The pattern of T^-1", dict.fromkeys(published.TABLE_2, 1.0)),
    ):
        theirs = np.array([[printed.get(i + j, 1.0 * (i == j)) for j in _NAMES] for i in _NAMES])
        agrees = abs(np.tril(example[key]) - theirs).max() <= 0.00501
        comparison = "equals" if agrees else "DIFFERS from"
        report.text(f"Table {number}. {caption}, which {comparison} the paper's.")
        report.table(
            f"table{number}",
            ["", *_NAMES],
            [
                [
                    name,
                    *(
                        "" if abs(x) < 1e-12 else "x" if key == "pattern" else f"{x:.2f}"
                        for x in line
                    ),
                ]
                for name, line in zip(_NAMES, example[key], strict=True)
            ],
        )
    report.text("Table 4. The numbered pedigree. Status 1 is excluded, and 2 selected.")
    report.table(
        "table4",
        ["Animal", "Number", "Sire", "Dam", "Status"],
        [
            [name, str(number), str(sire or "-"), str(dam or "-"), str(1 + selected)]
            for number, (name, (sire, dam, selected)) in enumerate(EXAMPLE.items(), 1)
        ],
    )


def _population(report: Report) -> None:
    rows = report.rows
    report.text(
        """The simulation was calibrated to Table 3 and to the extracted sizes of Table 6. Sparsity,
        contributors, errors and times are predictions. An animal's generations are those back to
        its most distant ancestor."""
    )
    report.table(
        "table3",
        ["Figure", "Paper", "Ours"],
        [
            [
                name,
                *(f"{x:,.{2 * name.startswith('Mean')}f}" for x in (value, rows["table 3"][name])),
            ]
            for name, value in TABLE_3.items()
        ],
    )
    lines = []
    for size, extracted in TABLE_6.items():
        row = rows[f"sparsity | {size}"]
        counts = row["selected"], row["extracted"], extracted
        shares = row["selected"] / row["extracted"], size / extracted
        lines.append(
            [
                *(f"{n:,}" for n in counts),
                f"{row['extracted'] / extracted:.2f}",
                *(f"{s:.1%}" for s in shares),
            ]
        )
    header = [
        "Selected",
        "Extracted",
        "Extracted, paper",
        "Ours / paper",
        "Share selected",
        "Share, paper",
    ]
    report.table("table6", header, lines)


def _real(report: Report) -> None:
    rows = report.rows
    if not (real := under(rows, "real")):
        report.text("None was given: add `--pedigree FILE`.")
        return
    report.text(
        f"""Up to {REAL_SELECTED:,} animals are selected at random from the third with the most
        generations."""
    )
    lines = []
    for name, row in real.items():
        norms = row["depth"]["norm"]
        counts = (
            row["animals"],
            row["selected"],
            row["extracted"],
            round(row["contributors"]),
            len(norms) - 1,
        )
        needed = next(depth for depth, norm in enumerate(norms) if norm < 1e-6)
        lines.append([name, *(f"{n:,}" for n in counts), f"{row['sparsity']:.0%}", str(needed)])
    header = ["Pedigree", "Animals", "Selected", "Extracted", "Mean contributors", "Generations"]
    report.table("real", [*header, "Zeros in T^-1", "Generations for N < 1e-6"], lines)
    report.figure(
        "real", "The error from cutting real pedigrees short.", partial(figures.real_norms, real)
    )
