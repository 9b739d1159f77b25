"""The page of the single-step benchmark."""

from functools import partial

from matplotlib.figure import Figure

from experiments.genomic.files import HELD_BACK
from experiments.genomic.kernel import PRECISIONS
from experiments.genomic.measuring import LAYOUTS, MISSING
from experiments.genomic.release import RELEASE
from experiments.records import Record, Row
from experiments.report import Report, cell, cells
from mace.reports.plots import bars, new_figure, three_digits
from mace.simulation.herds import SCORE_VARIANCES

_SIZES = ("tenth", "national")
_SOLVING = ("building", "preconditioning", "iterating")


def render(record: Record) -> Report:
    report = Report("Single-step at national size", record)
    quick = " This run is at the quick scale, which is too small to show the speeds."
    report.text(
        f"""A [single-step model](../../docs/single-step.md) evaluates all animals at once from
        their records, pedigree and genotypes. This page shows what that costs with many genotyped
        animals. All data are simulated. The whole runs have the repeatability model of [the
        Misztal study](misztal.md), one record for each animal on average, no selection, and no
        missing calls. They use the default settings unless the text says otherwise. No time
        includes compiling.{quick if report.is_quick else ""}"""
    )
    report.sections(
        ("Products with the genotypes", _products),
        ("Forming G", _forming),
        ("From files to files", _files),
        ("A tenth of the size, and the whole", _growth),
        ("Sampled reliabilities beside exact ones", _reliabilities),
        ("REML", _reml),
        ("Starting from an earlier run", _start),
    )
    return report


def _population(row: Row) -> str:
    return "{:,} animals, of which {:,} are genotyped at {:,} SNPs".format(*row["size"])


def _products(report: Report) -> None:
    first = report.rows.finished(f"products | {MISSING[0]}")
    report.text(
        f"""Z holds the centred calls of {first["size"][0]:,} animals at {first["size"][1]:,} SNPs.
        One column is asked for to a relative error of {PRECISIONS[1]:g}, and 32 columns to
        {PRECISIONS[32]:g}. BLAS multiplies by the unpacked matrix: in double precision for one
        column, which takes 32 times our memory, and in single precision for 32. The release of
        commit {RELEASE} has only double precision. The three take turns, and each time is
        the best of several. Our path
        was {first["path"]}, and reading the packed bytes once on all cores takes
        {three_digits(1e3 * first["reading"])} ms."""
    )
    lines = []
    for missing in MISSING:
        row = report.rows.finished(f"products | {missing}")
        for key, ours in row["ours"].items():
            released = row["released"].get("failed") or f"{row['released'][key] / ours:.1f}"
            figures = three_digits(1e3 * ours), f"{row['errors'][key]:.0e}"
            ratios = f"{row['blas'][key] / ours:.1f}", released
            lines.append([*key.split(" | "), f"{missing:.0%}", *figures, *ratios])
    header = ["Product", "Columns", "Missing calls", "Ours (ms)", "Error"]
    report.table("products", [*header, "BLAS / ours", "The release / ours"], lines)


def _forming(report: Report) -> None:
    rows = [report.rows.finished(f"G | {missing}") for missing in MISSING]
    plink = rows[0].get("plink_version", "PLINK 2, which was not installed,")
    report.text(
        f"""Each program reads a .bed file of {rows[0]["size"][0]:,} animals at
        {rows[0]["size"][1]:,} SNPs, and forms ZZ'. BLAS takes it in blocks of SNPs that we unpack,
        and our result differs from that by {max(row["difference"] for row in rows):.0e} of the
        largest entry. {plink} runs `--make-rel cov meanimpute triangle bin4`, so its time also
        includes writing a triangle in single precision."""
    )
    lines = [
        [
            f"{missing:.0%}",
            three_digits(row["ours"]),
            *(f"{row[p] / row['ours']:.1f}" if p in row else "not run" for p in ("blas", "plink")),
        ]
        for missing, row in zip(MISSING, rows, strict=True)
    ]
    report.table("forming", ["Missing calls", "Ours (s)", "BLAS / ours", "PLINK 2 / ours"], lines)


def _files(report: Report) -> None:
    released = report.rows["files | released"]
    agreement = ""
    if "difference" in released:
        agreement = f"Its breeding values are ours to {released['difference']:.0e} of the largest."
    report.text(
        f"""The population has {_population(released)}. The genotypes are in a .bed file, or in
        BLUPF90's strings of digits. Reading covers all three input files. The release of commit
        {RELEASE} reads the .bed file, and has its quickest form, `unsymmetric`. {agreement}"""
    )

    def figures(name: str) -> list[str]:
        row = report.rows.finished(f"files | {name}")
        times = row["phases"]["reading"], _solving(row), row["total"]
        return [f"{row['rounds']:,}", *map(three_digits, times)]

    def gain(name: str) -> str:
        theirs, own = report.together("files | released", f"files | {name}")
        return f"{theirs['total'] / own['total']:.1f}"

    names = {layout: f"Ours, from {layout}" for layout in LAYOUTS} | {"released": "The release"}
    lines = [[title, *cells(4, figures, name), cell(gain, name)] for name, title in names.items()]
    header = ["Run", "Rounds", "Reading (s)", "Solving (s)", "Total (s)", "The release / this"]
    report.table("files", header, lines)
    rows = {title: report.rows[f"files | {name}"] for name, title in names.items()}
    totals = {title: row["total"] for title, row in rows.items() if "failed" not in row}
    report.figure("files", "The time from files to files.", partial(_times, totals))


def _times(totals: dict[str, float]) -> Figure:
    figure, (panel,) = new_figure(size=(5.5, 2.0))
    bars(panel, list(totals), list(totals.values()), "Seconds", min(totals, key=totals.__getitem__))
    return figure


def _solving(row: Row) -> float:
    return float(sum(row["phases"].get(phase, 0) for phase in _SOLVING))


def _growth(report: Report) -> None:
    report.text(
        """Each run goes from the files to the written results, and its peak is that of its whole
        process. The last two lines are means over the genotyped animals. The time grows faster than
        the genotypes do, as the rounds rise too."""
    )

    def solved(kind: str) -> list[str]:
        row = report.rows.finished(f"{kind} | solve")
        numbers = row["phases"]["reading"], _solving(row), row["total"], row["peak_memory"] / 1e9
        return [*(f"{n:,}" for n in (*row["size"], row["rounds"])), *map(three_digits, numbers)]

    def sampled(kind: str) -> list[str]:
        solve, row = report.together(f"{kind} | solve", f"{kind} | reliabilities")
        seconds = row["phases"]["reliabilities"]
        numbers = seconds, seconds / _solving(solve), row["peak_memory"] / 1e9
        means = f"{row['reliability']:.2f}", f"{row['standard_error']:.3f}"
        return [f"{row['samples']:,}", *map(three_digits, numbers), *means]

    names = [
        *("Animals", "Genotyped", "SNPs", "Rounds", "Reading (s)", "Solving (s)", "Whole run (s)"),
        *("Its peak (GB)", "Samples", "Reliabilities (s)", "Reliabilities / solving"),
        *("Peak with reliabilities (GB)", "Reliability", "Its standard error"),
    ]
    columns = [[*cells(8, solved, kind), *cells(6, sampled, kind)] for kind in _SIZES]
    lines = [list(line) for line in zip(names, *columns, strict=True)]
    report.table("growth", ["Figure", "A tenth", "The whole"], lines)


def _reliabilities(report: Report) -> None:
    row = report.rows.finished("exact | reliabilities")
    report.text(
        f"""The population has {_population(row)}, for which a factor gives exact reliabilities. At
        this size the default samples with the inverse of G, so both forms are named. The distance
        is the mean absolute difference from the exact value, and the bias the mean difference. An
        honest standard error covers 95% of the differences within twice its size."""
    )
    lines = [
        [
            *key.split(" | "),
            f"{each['samples']:,}",
            f"{each['mean']:.2f}",
            *(f"{each[name]:.4f}" for name in ("distance", "bias", "standard_error")),
            f"{each['covered']:.1%}",
        ]
        for key, each in row.items()
        if " | " in key
    ]
    header = ["Form", "Animals", "Samples", "Exact mean", "Distance", "Bias", "Standard error"]
    report.table("reliabilities", [*header, "Covered"], lines)


def _estimate(figures: list[float | None]) -> str:
    value, error = figures
    return f"{value:.4f}" + (f" ({error:.4f})" if error else "")


def _reml(report: Report) -> None:
    small, large = map(report.rows.finished, ("exact | reml", "reml"))
    report.text(
        f"""The small population is that of the last section. It is fitted exactly, and with
        {small["samples"]} samples in the form `products`. The large one has {_population(large)}.
        Its fit by the {large["method"]} method took {large["rounds"]} rounds,
        {three_digits(large["total"])} s and {three_digits(large["peak_memory"] / 1e9)} GB, from the
        files to the breeding values. No fit was given starting values. Brackets hold standard
        errors."""
    )
    lines = []
    for name, truth in SCORE_VARIANCES.items():
        exact, sampled = small["exact"][name], small["sampled"][name]
        apart = f"{(sampled[0] - exact[0]) / exact[1]:.2f}" if exact[1] else ""
        estimates = _estimate(exact), _estimate(sampled), apart, _estimate(large["variances"][name])
        lines.append([name, f"{truth:g}", *estimates])
    header = ["Variance", "Simulated", "Small, exact", "Small, sampled"]
    report.table("reml", [*header, "Apart, in standard errors", "Large"], lines)


def _start(report: Report) -> None:
    row = report.rows.finished("start")
    report.text(
        f"""The population has {_population(row)}. The earlier run lacks the latest {HELD_BACK:.0%}
        of the records. A start saves the rounds that lead to its own accuracy, and none of those
        beyond. So its share is the smaller the tighter the tolerance is. The first is the
        default."""
    )
    pairs = zip(row["tolerances"], row["rounds"], strict=True)
    lines = [
        [f"{t:g}", str(cold), str(warm), f"{1 - warm / cold:.0%}"] for t, (cold, warm) in pairs
    ]
    report.table("start", ["Tolerance", "Rounds without a start", "With one", "Saved"], lines)
