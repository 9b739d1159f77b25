"""All of Large's parameters by REML, beside one solution of its equations by CHOLMOD."""

from contextlib import suppress
from functools import cache
from pathlib import Path

from experiments import solvers, systems
from experiments.benchmark.large import GROWTH, PRECISIONS, large_modes
from experiments.measurements import Measurements
from experiments.peers import Cholmod
from experiments.records import NotMeasured, Row
from experiments.reml.data import Countries
from experiments.reml.fits import FIT_HEADER, fit_cells, fit_countries, run_apart
from experiments.reml.rows import converged, skip, unless_skipped
from experiments.report import Report, cell, cells
from mace.reports.plots import three_digits

OURS, MODES = "large | ours", "modes of CHOLMOD"
THEIRS = {precision: f"large | CHOLMOD, {precision}" for precision in PRECISIONS}


def measure_ours(measurements: Measurements, large: Countries) -> str:
    """Return the method that the default chose."""
    return str(measurements.row(OURS, fit_countries, large, run_apart).get("method", "auto"))


def measure_cholmod(measurements: Measurements, large: Countries) -> None:
    stored = cache(lambda: systems.store(large.klei()))
    for precision, key in THEIRS.items():
        if not Cholmod.is_installed():
            skip(measurements, key, "scikit-sparse is not installed")
        elif precision == "mixed" and not Cholmod.has_single():
            skip(measurements, key, "scikit-sparse has no single precision before version 0.5")
        else:
            trial = large._replace(share=min(GROWTH[0], large.share))
            modes = measurements.row(MODES, _try_modes, trial)
            mode = min(modes, key=lambda each: modes[each].get("total", float("inf")))
            measurements.row(key, lambda *given: _cholmod(stored(), *given), mode, precision)


def _cholmod(system: Path, mode: str, precision: str) -> Row:
    return solvers.timed("CHOLMOD", system, mode=mode, precision=precision)


def _try_modes(countries: Countries) -> Row:
    system = systems.store(countries.klei())
    return {mode: _cholmod(system, mode, "double") for mode in large_modes("CHOLMOD")}


def summary(report: Report) -> str:
    ours = converged(report.rows.finished(OURS))
    text = f"""For the international evaluation of {ours["parameters"]} parameters, our fit takes
        {three_digits(ours["total"])} s and {ours["peak_memory"] / 1e9:.1f} GB."""
    with suppress(NotMeasured):
        own, *theirs = times(report).values()
        text += f""" That is {own / min(theirs):.2f} times what the solver CHOLMOD, at its fastest,
            takes to solve the equations once."""
    return text


def render(report: Report) -> None:
    ours = report.rows.finished(OURS)
    report.text(
        f"""`mace correlations` estimates all {ours["parameters"]} parameters of Large with its
        default settings, in a process of its own. The time runs from reading the files to writing
        the results, and the peak memory is that of the whole process."""
    )
    line = [*fit_cells(ours), f"{ours['peak_memory'] / 1e9:.2f}"]
    report.table("large", [*FIT_HEADER, "Peak (GB)"], [line])
    report.text(
        """The yardstick is CHOLMOD, a widely used sparse Cholesky solver. It orders, factors and
        solves the same data's equations in Klei's form once, at the true parameters, which is less
        than one round of exact REML would need. Its matrix is ready before the clock starts, and
        it may use all cores, as REML does. In *mixed* precision it factors in single precision,
        and the solution is refined, as in the [benchmark](benchmark.md)."""
    )
    header = ["CHOLMOD's precision", "Time (s)", "Peak (GB)", "Mode", "Our time / its"]
    lines = [[name, *cells(4, _cholmod_cells, report, key)] for name, key in THEIRS.items()]
    report.table("cholmod", header, lines)
    if done := {mode: row for mode, row in report.rows.get(MODES, {}).items() if "total" in row}:
        times = " and ".join(f'{three_digits(r["total"])} s as "{m}"' for m, r in done.items())
        where = "the same equations" if report.is_quick else f"{GROWTH[0]} of Large's animals"
        one = next(iter(done.values()))
        report.text(
            f"""CHOLMOD takes the mode that was fastest in a trial on {where}, where it took
            {times}. It came from {one["package"]}, and its BLAS was {"; ".join(one["blas"])}."""
        )


def _cholmod_cells(report: Report, key: str) -> list[str]:
    row = unless_skipped(report, key)

    def ratio() -> str:
        ours, _ = report.together(OURS, key)
        return three_digits(converged(ours)["total"] / row["total"])

    return [three_digits(row["total"]), f"{row['peak_memory'] / 1e9:.2f}", row["mode"], cell(ratio)]


def times(report: Report) -> dict[str, float]:
    """For the figure. Ours comes first."""
    theirs = {f"CHOLMOD, {name},\none solution": key for name, key in THEIRS.items()}
    keys = {name: key for name, key in theirs.items() if "total" in report.rows.get(key, {})}
    if not keys:
        raise NotMeasured
    keys = {"our REML, all rounds": OURS} | keys
    rows = report.together(*keys.values())
    return {name: row["total"] for name, row in zip(keys, rows, strict=True)}
