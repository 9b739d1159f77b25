"""The benchmark's tables and figures."""

from functools import partial
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from experiments.benchmark import iterative
from experiments.benchmark.measuring import GROWTH, LIMIT_IN_OUR_TIMES, QUICK_SHARE, STEPS_SCALE
from experiments.records import Record, under
from experiments.report import Report, cell
from experiments.solvers import OURS, PEERS
from mace.reports.plots import COLOURS, MARKERS, bars, new_figure, three_digits

Rows = dict[str, Any]


def render(record: Record) -> Report:
    report = Report("Benchmark of the solvers", record)
    rows = report.rows
    report.text(
        """How long does `factor.cholesky(A).solve(b)` take, ordering included, beside the solvers
        that a user can install? Small and Large are the Klei equations of Fikse's two designs, on
        simulated data. The animal models have real pedigrees and simulated records. The 3-D grid
        is a control: its best ordering is nested dissection, which the peers have too."""
    )
    if record["scale"] == "quick":
        report.text(
            f"""**This is the quick scale**: {QUICK_SHARE["small"]} of Small and
            {QUICK_SHARE["large"]} of Large. The gains grow with size."""
        )
    with report.part("The figure of time and memory on Large"):
        report.together(
            f"solve | Large | {OURS}",
            *(f"solve | Large | {each}" for each in _finished(under(rows, "solve | Large"))),
        )
        caption = "Time and memory on Large, and time against size."
        report.figure("large", caption, partial(_large, rows))
    for subject, section in (
        ("The solvers", _peers),
        ("The orderings", _orderings),
        ("Each step's share", _steps),
        ("The selected inverse", _inverse),
        ("The settings", _settings),
        ("MACE by PCG", iterative.render),
    ):
        with report.part(subject):
            section(report, rows)
    return report


def _finished(rows: Rows) -> Rows:
    return {key: row for key, row in rows.items() if "failed" not in row}


def _ratio(report: Report, key: str, base: str) -> str:
    one, other = report.together(key, base)
    return f"{one['total'] / other['total']:.2f}"


def _peers(report: Report, rows: Rows) -> None:
    summary, details = [], []
    for system, size in under(rows, "size").items():
        runs = under(rows, f"solve | {system}")
        for solver, row in runs.items():
            cells = [row.get("failed", ""), *[""] * 5]
            if "failed" not in row:
                phases = [row["seconds"].get(phase) for phase in ("order", "factor", "solve")]
                cells = ["" if s is None else three_digits(s) for s in (row["total"], *phases)]
                cells += [f"{row['peak_memory'] / 1e9:.2f}", f"{row['residual']:.0e}"]
            details.append([system, solver, *cells])
        done = _finished(runs)
        if (own := done.pop(OURS, None)) and done:
            fastest = min(done, key=lambda peer: done[peer]["total"])
            cholmod = done.get("CHOLMOD")
            memory = f"{own['peak_memory'] / cholmod['peak_memory']:.2f}" if cholmod else ""
            ratio = cell(_ratio, report, *(f"solve | {system} | {s}" for s in (fastest, OURS)))
            summary.append(
                [system, f"{size:,}", three_digits(own["total"]), fastest, ratio, memory]
            )
    report.heading("Against the fastest peer")
    header = ["System", "Equations", "Ours (s)", "Fastest peer", "Its time / ours"]
    report.table("summary", [*header, "Our memory / CHOLMOD's"], summary)
    report.heading("Every solver")
    header = ["System", "Solver", "Total (s)", "Ordering (s)", "Factor (s)", "Solve (s)"]
    report.table("solvers", [*header, "Peak (GB)", "Residual"], details)


def _orderings(report: Report, rows: Rows) -> None:
    lines = []
    for key, row in under(rows, "ordering").items():
        system, method = key.split(" | ")
        usual = min(rows[f"ordering | {system} | {each}"]["flops"] for each in ("amd", "metis"))
        figures = row["factor_nonzeros"] / 1e6, row["flops"] / 1e9
        lines.append([system, method, *map(three_digits, figures), f"{row['flops'] / usual:.2f}"])
    report.heading("Orderings")
    header = ["System", "Ordering", "Factor (millions)", "Gflop"]
    report.table("orderings", [*header, "Flops / the better of AMD and METIS"], lines)


def _steps(report: Report, rows: Rows) -> None:
    steps = _finished(under(rows, "step"))
    keys = [f"step | {name}" for name in steps]
    report.heading("Each step's share")
    report.text(
        f"""The built-in engine on Large x {STEPS_SCALE}, adding one step at a time. Before merging,
        its supernodes store no zero."""
    )
    report.table(
        "steps",
        ["Step", "Gflop", "Total (s)", "Speed-up", "Peak (GB)"],
        [
            [
                *(name, three_digits(row["flops"] / 1e9), three_digits(row["total"])),
                *(
                    cell(_ratio, report, before, f"step | {name}"),
                    f"{row['peak_memory'] / 1e9:.2f}",
                ),
            ]
            for (name, row), before in zip(steps.items(), keys[:1] + keys, strict=False)
        ],
    )
    with report.part("Our rate against the machine's"):
        own, gemm = report.together(f"solve | Large | {OURS}", "gemm")
        precision = "single" if own["precision"] == "mixed" else "double"
        rate = own["flops"] / own["seconds"]["factor"]
        report.text(
            f"""On Large we factor at {rate / 1e9:.0f} Gflop/s in {precision} precision, not
            counting the work on stored zeros. That is {rate / gemm[precision]:.0%} of this
            machine's GEMM rate ({gemm["single"] / 1e9:.0f} Gflop/s in single,
            {gemm["double"] / 1e9:.0f} in double)."""
        )


def _inverse(report: Report, rows: Rows) -> None:
    report.heading("Selected inverse and reliabilities")
    lines = []
    for system, row in _finished(under(rows, "inverse")).items():
        factor, inverse = row["seconds"]["factor"], row["seconds"]["inverse"]
        figures = three_digits(factor), three_digits(inverse), f"{inverse / factor:.2f}"
        lines.append([system, *figures, f"{row['error']:.0e}"])
    header = ["System", "Factor in double (s)", "Selected inverse (s)", "Ratio"]
    report.table("inverse", [*header, "Largest error in diag(A inv(A))"], lines)
    for system, row in _finished(under(rows, "reliability")).items():
        report.text(
            f"""`mace.solve(..., reliability="fast")` on {system} takes {row["total"]:.0f} s, of
            which {row["phases"]["reliabilities"]:.0f} s for the reliabilities, and peaks at
            {row["peak_memory"] / 1e9:.1f} GB. {row["share_sampled"]:.0%} of the PEV come from
            {row["samples"]:,} samples, with a mean standard error of
            {row["mean_relative_standard_error"]:.1%}."""
        )


def _settings(report: Report, rows: Rows) -> None:
    report.heading("Settings")
    compiling = ""
    if "total" in rows.get("compiling", {}):
        compiling = (
            f"Compiling our kernels, once a machine, takes {rows['compiling']['total']:.0f} s more."
        )
    report.text(
        f"""Each solver runs in its own process on all cores, after a warm-up on a tiny system, and
        a peer is stopped at {LIMIT_IN_OUR_TIMES} times our time or a small floor. {compiling} Peak
        memory is that of the whole process. The residual is |b - Ax| / |b|. The peers factor in
        double precision, as they come."""
    )
    settings = {
        OURS: "defaults",
        "CHOLMOD": "supernodal; its own choice of AMD or METIS",
        "PARDISO": "positive definite; its own METIS. MKL is tuned for Intel's processors",
        "MUMPS": "positive definite; AMF on Large, elsewhere the best of AMF, QAMD and SCOTCH",
        "SuperLU": "symmetric mode, MMD, no pivoting",
    }
    runs = _finished(under(rows, "solve"))
    lines = []
    for solver, setting in settings.items():
        row = next((row for key, row in runs.items() if key.endswith(f"| {solver}")), None)
        blas = "; ".join(row["blas"]) if row else "no finished run: is it installed?"
        lines.append([solver, setting, (row or {}).get("package", ""), blas])
    report.table("settings", ["Solver", "Settings", "Package", "BLAS"], lines)


def _large(rows: Rows) -> Figure:
    figure, (time, memory, growth) = new_figure(1, 3, size=(3.9, 3.1))
    runs = _finished(under(rows, "solve | Large"))
    bars(time, list(runs), [row["total"] for row in runs.values()], "Time on Large (s)", OURS)
    peaks = [row["peak_memory"] / 1e9 for row in runs.values()]
    bars(memory, list(runs), peaks, "Peak memory on Large (GB)", OURS)
    sizes = {scale: f"Large x {scale}" for scale in GROWTH} | {1.0: "Large"}
    for solver, colour, marker in zip((OURS, *PEERS), COLOURS, MARKERS, strict=False):
        found = {scale: rows.get(f"solve | {name} | {solver}", {}) for scale, name in sizes.items()}
        points = [(scale, row["total"]) for scale, row in found.items() if "total" in row]
        if points:
            growth.loglog(*zip(*points, strict=True), label=solver, color=colour, marker=marker)
    growth.set(xlabel="Animals, relative to Large", ylabel="Time (s)", xticks=list(sizes))
    for axis in (growth.xaxis, growth.yaxis):
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(NullFormatter())
    growth.legend(frameon=False, fontsize=9)
    return figure
