"""Fikse's tables, ours beside his, and the verdict on each of his claims."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

import ordering
from experiments.fikse.measuring import DECADES, OUR_ROWS, QUICK_SCALES
from experiments.fikse.published import TABLE_1, TABLE_3, Row
from experiments.measurements import Record, under
from experiments.races import RESIDUAL
from experiments.report import Report, met, verdict
from mace.reports.plots import new_figure, three_digits

_KLEI, _ALL = ("klei", "mmd"), "klei+ms+dam"
_POINTS = 0.10  # a saving within this of the paper's reproduces it
Table = dict[tuple[str, str], Row]


def render(record: Record) -> Report:
    rows, report = record["rows"], Report("Fikse: strategies to solve the MACE equations", record)
    report.text(
        """How much time and memory do two absorptions and a better ordering save, when MACE is
        solved directly? Fikse (2007) asked this of two Interbull data sets, Small and Large. His
        data are private, so ours are simulated."""
    )
    if record["scale"] == "quick":
        report.text(
            f"""**This is the quick scale**: {QUICK_SCALES["small"]} of Small and
            {QUICK_SCALES["large"]} of Large. Sizes and verdicts compare with the paper's only
            under `--scale paper`."""
        )
    report.heading("Table 1: the data")
    report.text(
        "The paper's males and females do not add up to its animals. They stand as printed."
    )
    report.table(
        "table1",
        ["Count", "Small", "Small, paper", "Large", "Large, paper"],
        [
            [
                name,
                *(
                    f"{n:,}"
                    for n in (rows["small counts"][name], small, rows["large counts"][name], large)
                ),
            ]
            for name, (small, large) in TABLE_1.items()
        ],
    )
    for design in TABLE_3:
        report.heading(f"Table 3: {design.title()}")
        _table_3(report, rows, design)
    report.text(
        """Non-zeros are in millions. Work space is the paper's for FSPAK, and for us the growth of
        the process's memory to its peak. Ordering includes the symbolic counts, and the total one
        solve. The last rows of each table are ours alone. We absorb every bull without offspring;
        the paper's model absorbs only those proven in one country. We absorb whole lines of dams,
        and he only the dams of bulls."""
    )
    if not any("failed" in row for row in rows.values()):
        ours = {d: {k: _as_row(rows[f"{d} {k[0]} {k[1]}"]) for k in TABLE_3[d]} for d in TABLE_3}
        _calibration(report, rows, ours)
        _claims(report, ours)

    _iterating(report, rows)
    report.heading("Sparsity")
    report.figure(
        "sparsity",
        "Small's Klei equations and their factor under each ordering",
        partial(_sparsity, rows),
    )
    report.heading("What the simulation cannot show")
    report.text(
        """The factor's size hangs on how concentrated the use of sires is and on how many dams
        cross borders, which the paper does not report. Other populations would meet the calibration
        and differ elsewhere. The paper's times are of FSPAK, column by column, on a processor of
        2007: compare the ratios between rows, not our seconds with his. Our MMD is SuperLU's, and
        our METIS is version 5, where his was 4."""
    )
    return report


def _as_row(row: dict[str, Any]) -> Row:
    return Row(
        row["rank"],
        row["upper_nonzeros"] / 1e6,
        row["factor_nonzeros"] / 1e6,
        (row["peak_memory"] - row["memory_before"]) / 1e6,
        row["total"],
        row["seconds"]["order"],
        row["seconds"]["factor"],
    )


def _table_3(report: Report, rows: dict[str, Any], design: str) -> None:
    def published(row: Row) -> list[str]:
        times = (f"{seconds:,.1f}" for seconds in row[4:])
        return [
            f"{row.rank:,}",
            f"{row.upper:.2f}",
            f"{row.factor:.2f}",
            f"{row.work_space:,.0f}",
            *times,
        ]

    def measured(reduce: str, method: str, row: dict[str, Any]) -> list[str]:
        if "failed" in row:
            return [reduce, method, row["failed"], f"{row['rank']:,}", *[""] * 6]
        engine = "CHOLMOD" if row["engine"] == "cholmod" else f"built-in, {row['precision']}"
        ours = _as_row(row)
        return [reduce, row["ordering"], engine, *published(ours)[:4], *map(three_digits, ours[4:])]

    lines = []
    for (reduce, method), row in TABLE_3[design].items():
        lines.append([reduce, method, "paper", *published(row)])
        lines.append(measured(reduce, method, rows[f"{design} {reduce} {method}"]))
    for reduce, method, _ in OUR_ROWS[design]:
        lines.append(measured(reduce, method, rows[f"{design} {reduce} {method} ours"]))
    header = [
        *("Reduction", "Ordering", "Solver", "Rank", "Upper triangle", "Factor", "Work space (MB)"),
        *("Total (s)", "Ordering (s)", "Numeric (s)"),
    ]
    report.table(f"table3-{design}", header, lines)


def _calibration(report: Report, rows: dict[str, Any], ours: dict[str, Table]) -> None:
    report.heading("Calibrated and predicted")
    report.text(
        """The simulation was calibrated to Table 1, and to the rank, non-zeros and factor in the
        first row of each Table 3. Every other figure is a prediction."""
    )
    lines = []
    for i, design in enumerate(TABLE_3):
        counts = [rows[f"{design} counts"][name] / both[i] for name, both in TABLE_1.items()]
        own, his = ours[design][_KLEI], TABLE_3[design][_KLEI]
        for name, ratio, low, high in (
            ("Table 1, the worst count", max(counts, key=lambda r: abs(r - 1)), 0.95, 1.05),
            ("Klei rank", own.rank / his.rank, 0.85, 1.15),
            ("Klei non-zeros", own.upper / his.upper, 0.85, 1.15),
            ("MMD factor", own.factor / his.factor, 1 / 1.5, 1.5),
        ):
            bounds = f"{low:.2f} to {high:.2f}"
            lines.append([design.title(), name, f"{ratio:.3f}", bounds, met(low <= ratio <= high)])
    report.table("calibration", ["Data", "Figure", "Ours / paper", "Aim", "Result"], lines)


def _claims(report: Report, ours: dict[str, Table]) -> None:
    report.heading("The paper's claims")
    report.text(
        f"""Each claim is a saving against Klei's equations under MMD, unless it names another row.
        It is reproduced if ours is a saving too and within {100 * _POINTS:.0f} points of the
        paper's, and partly if it is at least a quarter of his. For a loss, likewise."""
    )
    both, metis, tuned = (_ALL, "mmd"), (_ALL, "metis"), (_ALL, "metis-tuned")
    ms, dam = ("klei+ms", "mmd"), ("klei+dam", "mmd")
    lines = []
    for design, claim, column, key, base in (
        ("small", "Absorbing non-parents cuts the rank", "rank", ms, _KLEI),
        ("small", "Absorbing dams cuts the rank", "rank", dam, _KLEI),
        ("small", "Both cut it by over half", "rank", both, _KLEI),
        ("small", "The non-zeros fall far less", "upper", both, _KLEI),
        ("small", "The factor hardly shrinks", "factor", both, _KLEI),
        (
            "small",
            "With non-parents absorbed, METIS gives a larger factor",
            "factor",
            (ms[0], "metis"),
            _KLEI,
        ),
        ("small", "Under MMD, also absorbing dams costs time (against klei+ms)", "total", both, ms),
        ("small", "It costs time in the numeric step alone", "numeric", both, ms),
        ("small", "METIS factors faster than MMD (both absorbed)", "numeric", metis, both),
        ("small", "Both absorptions with METIS halve the time", "total", metis, _KLEI),
        ("large", "Both absorptions nearly halve the rank", "rank", metis, _KLEI),
        ("large", "The non-zeros fall far less", "upper", metis, _KLEI),
        ("large", "With METIS they save work space", "work_space", metis, _KLEI),
        ("large", "With METIS they save time", "total", metis, _KLEI),
        ("large", "Tuning METIS shrinks the factor (against METIS)", "factor", tuned, metis),
        ("large", "Tuning METIS pays for its time (against METIS)", "total", tuned, metis),
    ):
        own, his = (
            1 - getattr(table[key], column) / getattr(table[base], column)
            for table in (ours[design], TABLE_3[design])
        )
        agrees = own / his >= 0.25
        result = verdict(reproduced=agrees and abs(own - his) <= _POINTS, partly=agrees)
        lines.append([design.title(), claim, f"{his:.0%}", f"{own:.0%}", result])
    report.table("claims", ["Data", "Claim", "Saving, paper", "Saving, ours", "Verdict"], lines)


def _iterating(report: Report, rows: dict[str, Any]) -> None:
    report.heading("What the absorptions do for PCG")
    report.text(
        f"""The paper leaves this open. Rounds and seconds to a relative residual of {RESIDUAL:.0e},
        without set-up: on the stored matrix with its diagonal, and on the data with our block
        factor."""
    )
    lines = []
    for key, row in under(rows, "pcg").items():
        design, reduce = key.split(" | ")
        cells = [
            cell
            for rounds, seconds in row.values()
            for cell in (f"{rounds:,}", three_digits(seconds))
        ]
        lines.append([design.title(), reduce, *cells])
    header = ["Data", "Reduction", "Diagonal: rounds", "Diagonal (s)", "Block factor: rounds"]
    report.table("pcg", [*header, "Block factor (s)"], lines)


def _sparsity(rows: dict[str, Any]) -> Figure:
    methods = ordering.METHODS[1:]
    figure, axes = new_figure(2, len(methods), size=(2.2, 2.45), sharex=True, sharey=True)
    shades = colormaps["viridis_r"].resampled(9).with_extremes(under="white")
    for i, method in enumerate(methods):
        row = rows[f"sparsity {method}"]
        side = row["size"] / 1000
        titles = (
            f"{method}\nequations",
            f"factor: {three_digits(row['factor_nonzeros'] / 1e6)} million",
        )
        for panel, part, title in zip(
            axes[i :: len(methods)], ("equations", "factor"), titles, strict=True
        ):
            level = np.array([list(line) for line in row[part]], dtype=float)
            exponent = DECADES * ((level - 0.5) / 9 - 1)
            image = panel.imshow(
                exponent,
                shades,
                vmin=-DECADES,
                vmax=0,
                extent=(0, side, side, 0),
                interpolation="nearest",
            )
            panel.set_title(title, fontsize=10)
            panel.spines[:].set_visible(True)
    figure.supxlabel("Equation (thousands)", fontsize=10)
    figure.supylabel("Equation (thousands)", fontsize=10)
    figure.colorbar(image, ax=axes, label="Share of non-zeros (log10)", shrink=0.8, pad=0.01)
    return figure
