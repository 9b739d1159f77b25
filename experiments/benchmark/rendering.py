"""The benchmark's page."""

from experiments import peers
from experiments.benchmark import (
    general,
    iterative,
    lactations,
    large,
    real,
    reliabilities,
    rounding,
    routine,
)
from experiments.benchmark.large import finished, ratio
from experiments.benchmark.measuring import POPULATION, QUICK_SHARE, STEPS_SCALE
from experiments.records import Record, under
from experiments.report import Report, cell
from experiments.solvers import OURS
from mace.reports.plots import three_digits

_FIRST_STEPS_SCALE = 0.5  # in the records of population 1


def render(record: Record) -> Report:
    report = Report("Benchmark of the solvers", record)
    report.text(
        """An evaluation spends most of its time on solving a large system of linear equations,
        either by factoring it or by iteration. This page shows how fast we do both."""
    )
    report.text(
        """It sets our solvers beside the *peers* that a user can install: CHOLMOD, PARDISO,
        MUMPS, SuperLU and SciPy's conjugate gradients. Small and Large are the MACE equations of
        Fikse's two designs in Klei's form, on simulated data, and "Large x 0.2" has a fifth of
        Large's animals. The 3-D grid is a control: its best ordering is nested dissection, which
        the peers have too. The [orderings](orderings.md) have a page of their own."""
    )
    if report.is_quick:
        report.text(
            f"""**This is the quick scale**: {QUICK_SHARE["small"]} of Small and
            {QUICK_SHARE["large"]} of Large. The gains grow with size."""
        )
    if is_earlier := report.record["population"] < POPULATION:
        report.text(
            """**These rows are of an earlier benchmark**, which favoured us. Its peers factored
            only in double precision, and each in one mode."""
        )
    report.sections(
        ("Large systems", large.render),
        ("Real pedigrees", real.render),
        ("General matrices", general.render),
        ("Updates", general.render_updates),
        *[("Orderings", _orderings)] * is_earlier,
        ("Each step's share", _steps),
        ("Products in 16 bits", rounding.render),
        ("The selected inverse of MACE", _inverse),
        ("MACE by PCG", iterative.render),
        ("A routine run", routine.render),
        ("A test-day model by PCG", lactations.render),
        ("Many right-hand sides", reliabilities.render_batches),
        ("Reliabilities", reliabilities.render),
        ("Settings", _settings),
    )
    return report


def _orderings(report: Report) -> None:
    """Only the records of population 1 have these rows."""
    rows = report.rows
    lines = []
    for key, row in under(rows, "ordering").items():
        system, method = key.split(" | ")
        usual = min(rows[f"ordering | {system} | {each}"]["flops"] for each in ("amd", "metis"))
        figures = row["factor_nonzeros"] / 1e6, row["flops"] / 1e9
        lines.append([system, method, *map(three_digits, figures), f"{row['flops'] / usual:.2f}"])
    header = ["System", "Ordering", "Factor (millions)", "Gflop"]
    report.table("orderings", [*header, "Flops / the better of AMD and METIS"], lines)


def _steps(report: Report) -> None:
    rows = report.rows
    steps = finished(under(rows, "step"))
    keys = [f"step | {name}" for name in steps]
    scale = STEPS_SCALE if report.record["population"] == POPULATION else _FIRST_STEPS_SCALE
    report.text(
        f"""The built-in engine on Large x {scale}, adding one step at a time. Before merging,
        its supernodes store no zero."""
    )
    report.table(
        "steps",
        ["Step", "Gflop", "Total (s)", "Speed-up", "Peak (GB)"],
        [
            [
                *(name, three_digits(row["flops"] / 1e9), three_digits(row["total"])),
                *(
                    cell(ratio, report, before, f"step | {name}"),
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
            f"""On Large we factor at {rate / 1e9:.0f} Gflop/s, not counting the work on stored
            zeros. That is {rate / gemm[precision]:.0%} of this machine's rate for dense products in
            {precision} precision ({gemm["single"] / 1e9:.0f} Gflop/s in single,
            {gemm["double"] / 1e9:.0f} in double)."""
        )


def _inverse(report: Report) -> None:
    rows = report.rows
    lines = []
    for system, row in finished(under(rows, "inverse")).items():
        factor, inverse = row["seconds"]["factor"], row["seconds"]["inverse"]
        figures = three_digits(factor), three_digits(inverse), f"{inverse / factor:.2f}"
        lines.append([system, *figures, f"{row['error']:.0e}"])
    header = ["System", "Factor in double (s)", "Selected inverse (s)", "Ratio"]
    report.table("inverse", [*header, "Largest error in diag(A inv(A))"], lines)
    for system, row in finished(under(rows, "reliability")).items():  # in population 1
        report.text(
            f"""`mace.solve(..., reliability="fast")` on {system} takes {row["total"]:.0f} s, of
            which {row["phases"]["reliabilities"]:.0f} s for the reliabilities, and peaks at
            {row["peak_memory"] / 1e9:.1f} GB. {row["share_sampled"]:.0%} of the PEV come from
            {row["samples"]:,} samples, with a mean standard error of
            {row["mean_relative_standard_error"]:.1%}."""
        )


def _settings(report: Report) -> None:
    compiling, is_earlier = "", report.record["population"] < POPULATION
    if "total" in (row := report.rows.get("compiling", {})):
        compiling = (
            f"Compiling our solver's kernels, once a machine, takes {row['total']:.0f} s more."
        )
    report.text(
        f"""Each solver runs in its own process on all cores, after a warm-up on a tiny system.
        {compiling} Peak memory is that of the whole process. The residual is |b - Ax| / |b|. MKL,
        which PARDISO comes in, is tuned for Intel's processors."""
    )
    if not is_earlier:
        report.text(
            f"""A peer treats the matrix as positive definite, tries each of its modes, and counts
            with the fastest. Two exceptions save time on the large systems: CHOLMOD's simplicial
            modes, which suit only very sparse factors, are left out, and in double precision a peer
            takes the mode that won in mixed. In mixed precision it
            gets our scaling and our refinement. MUMPS is told which equations are the traits of
            one animal. On a large system a peer is stopped at {large.LIMIT_IN_OUR_TIMES["double"]}
            times our time in double precision, or {large.LIMIT_IN_OUR_TIMES["mixed"]} times that in
            mixed, but not before
            {large.LEAST_LIMIT[report.record["scale"]]} s, and then stays out of larger ones.
            CHOLMOD has single precision only from scikit-sparse 0.5 and SuiteSparse 7.4 on."""
        )
    runs, lines = under(report.rows, "solve"), []
    for solver in (OURS, *peers.PEERS):
        tried = {key: row for key, row in runs.items() if solver in key.split(" | ")[-1]}
        row = next(iter(finished(tried).values()), None)
        absent = "finished no large system" if tried else "no run: is it installed?"
        blas = "; ".join(row["blas"]) if row else absent
        modes = "defaults" if solver == OURS else "; ".join(peers.PEERS[solver].modes)
        lines.append([solver, "" if is_earlier else modes, (row or {}).get("package", ""), blas])
    report.table("settings", ["Solver", "Modes", "Package", "BLAS"], lines)
