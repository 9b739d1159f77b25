"""Fikse's tables, ours beside his."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments.claims import spread
from experiments.fikse import sparsity
from experiments.fikse.claims import Comparison, claims, time_ratios
from experiments.fikse.measuring import BUILT_IN_ROWS, POPULATION, SMALLER, WIDER_ROWS
from experiments.fikse.orderings import PICTURED
from experiments.fikse.populations import IMPORTED_SIRES
from experiments.fikse.published import BOTH, DAM, KLEI, TABLE_1, TABLE_3, Row
from experiments.races import RESIDUAL
from experiments.records import Record, Rows, under
from experiments.report import Report, cell, cells
from experiments.systems import DESIGNS
from mace.reports.plots import new_figure, three_digits

_TERMS = {
    "MACE": """is the international evaluation of dairy bulls. *Small* and *Large* are his two data
        sets, with 7 and 25 countries.""",
    "Klei's equations": """(`klei`) give an animal an equation only in the countries where it or a
        descendant has a proof. The *rank* is the number of equations.""",
    "An absorption": """removes equations without changing any solution. His two take out the bulls
        without offspring that are proven in one country (`fikse-ms`, *non-parents*), and the dams
        whose only offspring is a bull (`fikse-dam`, *dams*). Our own go further: `ms` takes every
        bull without offspring, and `dam` every dam of one offspring.""",
    "The non-zeros": """are the entries in the upper triangle of the equations. *The factor* is
        their Cholesky factor, by which they are solved, and its size is its number of entries.""",
    "An ordering": """is the sequence in which the equations are eliminated, which decides the size
        of the factor. His are multiple minimum degree (MMD), METIS, and METIS tuned as he
        describes. Ours is `minfill`. `amd` is approximate minimum degree, and `natural` leaves the
        equations as they stand.""",
    "Flops": """are the arithmetic operations of the factorisation, and *work* means the same. His
        solver, FSPAK, does them one at a time, so we set our flops beside his numeric seconds.""",
}
_METIS_OVER_MMD = Comparison("small", "flops", (BOTH, "metis"), (BOTH, "mmd"))


def render(record: Record) -> Report:
    report = Report("Fikse: strategies to solve the MACE equations", record)
    report.paper(
        """Interbull compares the world's dairy bulls by solving 162 large systems of equations
        within ten days. Once the bulls' dams were added to the pedigrees, one such system took a
        whole day. Fikse asked how much time and memory he could save by leaving out equations that
        are not needed, and by solving the others in a better order. He used two data sets of
        Interbull.""",
        """Fikse F (2007). Strategies to solve MACE mixed model equations. Interbull Centre,
        Uppsala.""",
    )
    report.conclusion(
        claims(report), *(partial(each, report.rows) for each in (_absorbing, _metis, _ordering))
    )
    if report.record["population"] < POPULATION:
        report.text(
            """**These rows are of an earlier simulation**, which had fewer dams of one bull. They
            have our absorptions, and not his."""
        )
    report.terms(_TERMS)
    report.verdicts(
        f"""All but the first figure are ratios between two rows of his Table 3, under his own
        absorptions. The repeated runs are of five populations of {SMALLER["small"]:.0%} of Small's
        size and five of {SMALLER["large"]:.0%} of Large's. That his best strategy halves the total
        time on Small gets no verdict of its own, as ours would measure how slow SuperLU's MMD
        is. We judge its arithmetic."""
    )
    report.sections(
        ("Table 1: the data", _table_1),
        ("What was calibrated", _calibration),
        ("Imported sires", _imports),
        ("Table 3: sizes and times", _table_3),
        ("What the absorptions do for an iterative solver", _iterating),
        ("Sparsity", _sparsity),
    )
    report.heading("What the simulation cannot show")
    report.text(
        """Our METIS is version 5, where his was 4. The MMD of this study is
        SuperLU's as it comes. The package's ordering `mmd` first sets dense rows aside, and is
        quicker."""
    )
    return report


def _absorbing(rows: Rows) -> str:
    rank, factor = (
        1 - Comparison("small", count, (BOTH, "mmd")).large(rows)
        for count in ("rank", "factor_nonzeros")
    )
    return f"""Fikse's two ways to shrink the international evaluation remove {rank:.0%} of the
        equations of his smaller data set, and yet change the size of their factor, which fills the
        memory, by only {-factor:+.0%}, where the paper has 57% and -3%."""


def _metis(rows: Rows) -> str:
    ratios = _METIS_OVER_MMD.by_imports(rows)
    return f"""Whether his new ordering helps there depends on how many sires are imported, which he
        does not report: it needs {min(ratios):.0%} to {max(ratios):.0%} of the old one's
        arithmetic, where he has {_METIS_OVER_MMD.paper:.0%}."""


def _ordering(rows: Rows) -> str:
    best = Comparison("large", "flops", (BOTH, "metis-tuned"))
    own = (
        rows.finished("large klei+ms+dam auto ours")["flops"]
        / rows.finished("large klei mmd")["flops"]
    )
    return f"""On the larger one, his best strategy needs {best.large(rows):.0%} of the arithmetic
        of the one that he started from, where his times say {best.paper:.0%}, and our own strategy
        needs {own:.0%}."""


def _table_1(report: Report) -> None:
    def ours(design: str, name: str) -> str:
        return f"{report.rows[f'{design} counts'][name]:,}"

    report.text(
        "The paper's males and females do not add up to its animals. They stand as printed."
    )
    lines = [
        [name, f"{small:,}", cell(ours, "small", name), f"{large:,}", cell(ours, "large", name)]
        for name, (small, large) in TABLE_1.items()
    ]
    report.table(
        "table1", ["Count", "Small, paper", "Small, ours", "Large, paper", "Large, ours"], lines
    )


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


def _calibration(report: Report) -> None:
    rows = report.rows

    def ratio(design: str, key: tuple[str, str], column: str) -> str:
        own = _as_row(rows.finished(f"{design} {' '.join(key)}"))
        return f"{getattr(own, column) / getattr(TABLE_3[design][key], column):.3f}"

    report.text(
        """The simulation was calibrated to Table 1 and to the figures below. Between them they fix
        every saving in rank. All other figures are predictions."""
    )
    absorbed = {"small": (DAM, "mmd"), "large": (BOTH, "metis")}
    lines = [
        [name, *(cell(ratio, design, key or absorbed[design], column) for design in TABLE_3)]
        for name, key, column in (
            ("Rank of Klei's equations", (KLEI, "mmd"), "rank"),
            ("Their non-zeros", (KLEI, "mmd"), "upper"),
            ("Their factor under MMD", (KLEI, "mmd"), "factor"),
            ("Rank with dams absorbed (Small), or both (Large)", None, "rank"),
        )
    ]
    report.table("calibration", ["Figure", "Small, ours / paper", "Large, ours / paper"], lines)
    with report.part("The share of dams of one bull"):
        small, large = (Rows(rows[f"{each} counts"])["bulls among only calves"] for each in TABLE_3)
        report.text(
            f"""For the last of these, we set the share of dams of one offspring whose offspring is
            a bull: {small:.0%} in Small, and {large:.0%} in Large. That is the most that Large's
            simulation allows. The designs of `mace simulate` and of the benchmark have
            a lower share."""
        )


def _imports(report: Report) -> None:
    rows, his = report.rows, TABLE_3["small"][KLEI, "mmd"]
    small, large = (DESIGNS[f"{design} study"] for design in TABLE_3)
    report.text(
        f"""In our populations, {small.imported_sires:.0%} of the animals have a sire that was
        chosen from the whole world. Of the dams' offspring, {small.imported_dams:.0%} in Small and
        {large.imported_dams:.0%} in Large are born in another country. The paper gives neither
        share. Here we vary the first in Small, and keep the second from exceeding it. Each time we
        calibrate the sires' *concentration* again, to keep the size of the factor: within a year,
        the sire of rank k has offspring in proportion to k to the minus that power."""
    )
    ratios, lines = _METIS_OVER_MMD.by_imports(rows), []
    for share, ratio in zip(IMPORTED_SIRES, ratios, strict=True):
        row = rows[f"imports | {share}"]
        klei = row[f"{KLEI} mmd"]
        fit = (
            klei["rank"] / his.rank,
            klei["upper_nonzeros"] / 1e6 / his.upper,
            klei["factor_nonzeros"] / 1e6 / his.factor,
        )
        lines.append([f"{share:.0%}", *(f"{x:.2f}" for x in (row["concentration"], *fit, ratio))])
    header = ["Imported sires", "Concentration"]
    header += [f"{count} / paper's" for count in ("Rank", "Non-zeros", "Factor")]
    report.table("imports", [*header, "Flops, METIS / MMD"], lines)
    caption = "What METIS saves, by the share of imported sires. The dashed line is the paper's."
    report.figure("imports", caption, partial(_draw_imports, ratios))


def _draw_imports(ratios: list[float]) -> Figure:
    figure, (panel,) = new_figure(size=(5.2, 3.2))
    panel.plot(100 * np.array(IMPORTED_SIRES), ratios, label="ours")
    panel.axhline(_METIS_OVER_MMD.paper, color="black", ls="--", lw=1, marker="", label="paper")
    panel.set(xlabel="Imported sires (%)", ylabel="Flops, METIS / MMD", xlim=(0, None))
    panel.set_ylim(0, max(1.05, 1.05 * max(ratios)))
    panel.legend(frameon=False, loc="lower right")
    return figure


def _table_3(report: Report) -> None:
    rows = report.rows

    def sizes(row: Row) -> list[str]:
        return [f"{row.rank:,}", f"{row.upper:.2f}", f"{row.factor:.2f}", f"{row.work_space:,.0f}"]

    def measured(key: str) -> list[str]:
        row = rows.finished(key)
        engine = "CHOLMOD" if row["engine"] == "cholmod" else f"built-in, {row['precision']}"
        own = _as_row(row)
        return [engine, *sizes(own), *map(three_digits, (row["flops"] / 1e9, *own[4:]))]

    def line(design: str, key: str) -> list[str]:
        reduce, method = key.split()[:2]
        method = rows.get(f"{design} {key}", {}).get("ordering", method)
        return [reduce, method, *cells(9, measured, f"{design} {key}")]

    report.text(
        """Under each of his rows stands ours, solved by CHOLMOD where that library is installed.
        The last rows have our own absorptions, and then our own ordering and built-in solver, in
        double precision or in mixed (single, and then refined). Memory is FSPAK's work space for
        him, and for us the growth of the process to its peak. The total time includes ordering, the
        numeric factorisation and one solution. His seconds are of a processor of 2007."""
    )
    header = [
        "Reduction",
        "Ordering",
        "Solver",
        "Rank",
        "Non-zeros (millions)",
        "Factor (millions)",
    ]
    header += ["Memory (MB)", "Flops (billions)", "Total (s)", "Ordering (s)", "Numeric (s)"]
    for design, table in TABLE_3.items():
        lines = []
        for key, row in table.items():
            times = (f"{seconds:,.1f}" for seconds in row[4:])
            lines += [[*key, "paper", *sizes(row), "", *times], line(design, " ".join(key))]
        expected = [" ".join(key) for key in (*table, *WIDER_ROWS[design])]
        expected += [f"{' '.join(key)} ours" for key in BUILT_IN_ROWS[design]]
        stored = [
            key.removeprefix(f"{design} ") for key in rows if key.startswith(f"{design} klei")
        ]
        beneath = list(dict.fromkeys([*expected, *stored]))[len(table) :]
        lines += [line(design, key) for key in sorted(beneath, key=lambda key: "ours" in key)]
        report.text(f"{design.title()}:")
        report.table(f"table3-{design}", header, lines)
    with report.part("The repeated times"):
        slow, his = rows["time | small"][f"{KLEI} mmd"], TABLE_3["small"][KLEI, "mmd"]
        numeric = spread(time_ratios(rows, "factor"))
        share = np.median([run["seconds"]["order"] / run["total"] for run in slow])
        report.text(
            f"""Our seconds say less than our flops. SuperLU's MMD takes {share:.0%} of the time of
            Small's first row, where his took {his.order / his.total:.0%}. In the numeric step
            alone, both absorptions with METIS take {numeric} of that row's time."""
        )


def _iterating(report: Report) -> None:
    report.text(
        f"""The paper leaves this open. The table has the iterations (rounds) and seconds of
        preconditioned conjugate gradients, without set-up, to a residual of {RESIDUAL:.0e} of the
        right-hand side. The preconditioner is the diagonal of the stored equations, or our
        approximate factor with a block for each animal."""
    )
    lines = []
    for key, row in under(report.rows, "pcg").items():
        design, reduce = key.split(" | ")
        figures = [text for n, time in row.values() for text in (f"{n:,}", three_digits(time))]
        lines.append([design.title(), reduce, *figures])
    header = ["Data", "Reduction", "Diagonal: rounds", "Diagonal (s)", "Block factor: rounds"]
    report.table("pcg", [*header, "Block factor (s)"], lines)


def _sparsity(report: Report) -> None:
    pictures: dict[str, Any] = {method: report.rows[f"sparsity {method}"] for method in PICTURED}
    caption = "Small's Klei equations and their factor under each ordering."
    if all("corner" in row for row in pictures.values()):
        caption += f""" The bottom row enlarges the marked corner, the last {sparsity.CORNER:.0%} of
            the equations, where a good ordering leaves nearly all the work."""
    report.figure("sparsity", caption, partial(sparsity.draw, pictures))
