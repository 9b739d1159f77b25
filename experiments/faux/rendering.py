"""Faux and Gengler's tables, ours beside theirs, and the verdict on each of their claims."""

from functools import partial
from typing import Any

import numpy as np

from experiments.faux import figures, published
from experiments.faux.coefficients import DENSE_LIMIT
from experiments.faux.measuring import FULL, QUICK_SCALE, REAL_SELECTED
from experiments.faux.published import EXAMPLE, GAIN_OF_B, MEAN_GAIN_OF_B, TABLE_3, TABLE_6
from experiments.measurements import Record, under
from experiments.report import Report
from experiments.solvers import OURS
from mace.reports.plots import three_digits

Rows = dict[str, Any]
_NAMES = [name for name, row in EXAMPLE.items() if row[2]]
_FIGURES = {
    2: ("Extraction, generation by generation", figures.extraction),
    3: (
        "Time to invert A22. Algorithm A is timed at two depths, as it does not depend on them",
        figures.times,
    ),
    4: ("The error of the inverse from a pedigree that is cut short", figures.norms),
    5: ("Time to find the pattern of T^-1", figures.pattern_times),
    6: ("Sparsity of T^-1", figures.sparsity),
    7: ("Contributors", figures.contributors),
    8: ("Algorithm B's choice along the rows", figures.procedures_by_row),
    9: ("Algorithm B's choice as more animals are selected", figures.procedures_by_size),
}


def render(record: Record) -> Report:
    rows, report = record["rows"], Report("Faux and Gengler: the inverse of A22", record)
    report.text(
        """Can the pedigree show where the inverse factor of A22 is zero, and does that speed its
        inversion? Faux and Gengler (2013) asked this of the dairy pedigree of Luxembourg. It is
        private, so ours is simulated."""
    )
    if record["scale"] == "quick":
        report.text(
            f"""**This is the quick scale**: {QUICK_SCALE} of the animals. Sizes and verdicts
            compare with the paper's only under `--scale paper`."""
        )
    _speed(report, rows)
    _claims(report, rows)
    _example(report, rows)
    _population(report, rows)
    report.heading("Figures 2 to 9")
    for number, (caption, draw) in _FIGURES.items():
        report.text(f"Figure {number}. {caption}.")
        report.figure(f"figure{number}", caption, partial(draw, rows))
    _real(report, rows)
    _coefficients(report, rows)
    report.heading("What the simulation cannot show")
    report.text(
        """It mates at random within an elite and a commercial stratum, so it has no herds, no
        breeds and no avoidance of inbreeding. Sparsity hangs on how the incomplete pedigrees
        cluster, which the paper does not report. Its programs went row by row on one core; ours
        both work in batches on BLAS, which helps A's full rows more than B's scattered ones."""
    )
    return report


def _gain(rows: Rows, size: int) -> float:
    a, b = (
        rows[f"time | {size} | {method} | {FULL}"]["seconds"] for method in ("recursive", "pattern")
    )
    return float(a / b)


def _speed(report: Report, rows: Rows) -> None:
    report.heading("Speed")
    report.text(
        """Seconds, with the whole pedigree. LAPACK (potrf and potri) and Algorithms A and B start
        from a ready A22; `schur` starts from the pedigree. The error is the largest between any two
        that were compared, relative to the largest entry."""
    )
    lines = []
    for size, gain in GAIN_OF_B.items():
        race = rows[f"race | {size}"]
        a, b = (rows[f"time | {size} | {method} | {FULL}"] for method in ("recursive", "pattern"))
        seconds = a["seconds"], b["seconds"], race["lapack"], race["schur"]
        lines.append(
            [
                *(f"{rows[f'sparsity | {size}']['selected']:,}", *map(three_digits, seconds)),
                *(
                    f"{_gain(rows, size):.2f}",
                    f"{gain:.2f}",
                    f"{race['lapack'] / race['schur']:.1f}",
                ),
                f"{max(a['error'], b['error'], race['error']):.0e}",
            ]
        )
    header = [
        "Selected",
        "A",
        "B",
        "LAPACK",
        "schur",
        "A / B",
        "A / B, paper",
        "LAPACK / schur",
        "Error",
    ]
    report.table("speed", header, lines)
    if "failed" not in (row := rows["operator"]):
        report.text(
            f"""For {row["selected"]:,} selected animals the operator takes
            {row["seconds"]["set-up"]:.1f} s to set up, {1000 * row["seconds"]["product"]:.0f} ms
            for a product and {row["seconds"]["diagonal"]:.1f} s for its diagonal. The process peaks
            at {row["peak_memory"] / 1e9:.2f} GB. A22 times the product gives the vector back to
            {row["error"]:.0e}."""
        )


def _claims(report: Report, rows: Rows) -> None:
    depths = [rows[f"depth | {size}"] for size in GAIN_OF_B]
    sizes = {size: rows[f"sparsity | {size}"] for size in TABLE_6}

    def at(key: str, depth: int) -> Any:
        return np.array([row[key][min(depth, len(row[key]) - 1)] for row in depths])

    gain = np.mean([_gain(rows, size) for size in GAIN_OF_B])
    extracted = (at("extracted", 10) / at("extracted", 1000)).min()
    ten, fourteen = at("norm", 10).max(), at("norm", 14).max()
    zeros = [sizes[size]["sparsity"] for size in (16_000, 64_000, 128_000)]
    late, early = (
        sizes[more]["contributors"] / sizes[fewer]["contributors"]
        for more, fewer in ((128_000, 80_000), (80_000, 48_000))
    )
    ls = [sizes[size]["procedures"]["LS"] for size in (12_000, 128_000)]
    claims: list[Any] = [
        (
            f"B is {MEAN_GAIN_OF_B} times as fast as A",
            f"{gain:.2f} times",
            "within 25%; above 1",
            abs(gain / MEAN_GAIN_OF_B - 1) <= 0.25,
            gain > 1,
        ),
        (
            "10 generations hold 95 to 99% of the ancestors",
            f"at least {extracted:.0%}",
            "95%; 90%",
            extracted >= 0.95,
            extracted >= 0.9,
        ),
        (
            "10 generations give a good inverse",
            f"N is at most {ten:.0e}",
            "1e-6; 1e-4",
            ten < 1e-6,
            ten < 1e-4,
        ),
        (
            "After 14 generations N is under 1e-13",
            f"N is at most {fourteen:.0e}",
            "1e-13; 1e-9",
            fourteen < 1e-13,
            fourteen < 1e-9,
        ),
        (
            "T^-1 gets sparser as more are selected",
            ", ".join(f"{z:.0%}" for z in zeros) + " zeros at 16, 64 and 128 thousand",
            "both steps rise; one",
            zeros[0] < zeros[1] < zeros[2],
            zeros[0] < zeros[2],
        ),
        (
            "Contributors level off beyond 80 thousand",
            f"{late - 1:+.0%} from there to 128 thousand",
            "within 10%; less steep than from 48 to 80",
            abs(late - 1) <= 0.1,
            (late - 1) * early / 48 < (early - 1) / 32,  # contributors for each thousand more
        ),
        (
            "LS is used more as more are selected",
            f"{ls[0]:.0%} of rows at 12, {ls[1]:.0%} at 128 thousand",
            "rises by 5 points; rises",
            ls[1] > ls[0] + 0.05,
            ls[1] > ls[0],
        ),
    ]
    report.claims(claims)


def _example(report: Report, rows: Rows) -> None:
    report.heading("The example of 12 animals")
    report.text("Figure 1. Squares are selected, and circles excluded.")
    report.figure("figure1", "The example's pedigree", partial(figures.example, rows))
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


def _population(report: Report, rows: Rows) -> None:
    report.heading("Tables 3 and 6: the population")
    report.text(
        """The simulation was calibrated to Table 3 and to the extracted sizes of Table 6. Sparsity,
        contributors, errors and times are predictions."""
    )
    report.table(
        "table3",
        ["Figure", "Ours", "Paper"],
        [
            [
                name,
                *(f"{x:,.{2 * name.startswith('Mean')}f}" for x in (rows["table 3"][name], value)),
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


def _real(report: Report, rows: Rows) -> None:
    report.heading("Real pedigrees")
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
    header = ["Pedigree", "Animals", "Selected", "Extracted", "Contributors", "Generations"]
    report.table("real", [*header, "Zeros in T^-1", "Generations for N < 1e-6"], lines)
    report.figure(
        "real", "The error from cutting real pedigrees short", partial(figures.real_norms, rows)
    )


def _coefficients(report: Report, rows: Rows) -> None:
    report.heading("Inbreeding and the inverse of A")
    runs = under(rows, "peers")
    packages = list(dict.fromkeys(key.split(" | ")[1] for key in runs))
    versions = {
        key.split(" | ")[1]: row["version"] for key, row in runs.items() if "version" in row
    }
    report.text(
        f"""Seconds from a sorted pedigree, after compiling, for
        {", ".join(f"{name} {version}" for name, version in versions.items())}. The inverse includes
        inbreeding. sgkit's inverse is dense, and PyAGH has only the dense A, which LAPACK inverts
        for it; neither is tried above {DENSE_LIMIT:,} animals. The last column is the largest
        difference from us in the mean of F or of the inverse's diagonal."""
    )
    lines = []
    for name in dict.fromkeys(key.split(" | ")[0] for key in runs):
        for task in ("inbreeding", "inverse"):
            found = [
                runs.get(f"{name} | {package} | {task}", {"failed": ""}) for package in packages
            ]
            own = runs[f"{name} | {OURS} | {task}"]
            differences = [abs(row["mean"] - own["mean"]) for row in found[1:] if "mean" in row]
            cells = (
                row["failed"] if "failed" in row else three_digits(row["total"]) for row in found
            )
            lines.append([name, task, *cells, f"{max(differences):.0e}" if differences else ""])
    report.table("peers", ["Pedigree", "Task", *packages, "Difference"], lines)
    report.table(
        "growth",
        ["Simulated animals", "Inbreeding and inverse (s)", "Peak (GB)"],
        [
            [f"{row['animals']:,}", three_digits(row["total"]), f"{row['peak_memory'] / 1e9:.2f}"]
            for row in under(rows, "growth").values()
            if "failed" not in row
        ],
    )
