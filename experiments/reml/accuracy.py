"""Three ways to Large's correlations, against the simulation's truth."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from experiments.measurements import Measurements
from experiments.records import NotMeasured, Row
from experiments.reml import large, subsets
from experiments.reml.data import Countries, correlations_in
from experiments.reml.fits import FIT_HEADER, fit_cells, fit_countries, pairs
from experiments.reml.rows import converged, rms
from experiments.report import Report, cell, cells
from mace.files.parameters import LEAST_EIGENVALUE
from mace.international.bending import bend
from mace.international.connections import common_bulls
from mace.reports.plots import COLOURS, GREY, new_figure, three_digits
from ordering.kernel import Array

FACTORS = 3  # as in the simulation
_TRUTH, _FACTOR_MODEL = "truth", "factor model"


class Way(NamedTuple):
    correlations: Array
    keys: list[str]  # of its fits


def measure(measurements: Measurements, whole: Countries, method: str) -> None:
    """The method is the one run's, so that the three ways differ in nothing else."""
    fit = partial(fit_countries, method=method)
    measurements.row(_TRUTH, _truth, whole)
    measurements.row(_FACTOR_MODEL, partial(fit, whole, factors=FACTORS))
    for key, places in _subsets(len(whole.places)).items():
        measurements.row(key, fit, whole._replace(places=places))


def _subsets(countries: int) -> dict[str, list[int]]:
    return {f"subset | {i}": each for i, each in enumerate(subsets.covering(countries), 1)}


def _truth(countries: Countries) -> Row:
    tables = countries.tables()
    names = tables.parameters["country"].to_list()
    bull = tables.proofs["animal"].rank("dense").to_numpy()
    country = tables.proofs["country"].replace_strict(names, range(len(names))).to_numpy()
    return {
        "countries": len(names),
        "proofs": len(bull),
        "correlations": pairs(correlations_in(tables.parameters)).tolist(),
        "common_bulls": pairs(common_bulls(bull, country, len(names))).tolist(),
    }


def _one_run(key: str, report: Report) -> Way:
    estimates = report.rows.finished(key)["estimates"]["correlations"]
    return Way(subsets.as_matrix(np.array(estimates), report.rows[_TRUTH]["countries"]), [key])


def _averaged(report: Report) -> Way:
    keys = list(_subsets(n := report.rows[_TRUTH]["countries"]))
    estimates = [report.rows.finished(key)["estimates"]["correlations"] for key in keys]
    return Way(subsets.averaged(n, estimates), keys)


def _bent(report: Report, *, weighted: bool) -> Way:
    (matrix, keys), truth = _averaged(report), report.rows[_TRUTH]
    if np.linalg.eigvalsh(matrix)[0] < LEAST_EIGENVALUE:
        common = subsets.as_matrix(np.array(truth["common_bulls"]), len(matrix))
        matrix = bend(matrix, 1 + common * weighted)
    return Way(matrix, keys)


_WHOLE, _BY_FACTORS = "One run", f"One run with {FACTORS} factors"
_BENT = "Subsets, bent with weights"
_WAYS: dict[str, Callable[[Report], Way]] = {
    _WHOLE: partial(_one_run, large.OURS),
    _BY_FACTORS: partial(_one_run, _FACTOR_MODEL),
    "Subsets, averaged": _averaged,
    "Subsets, bent without weights": partial(_bent, weighted=False),
    _BENT: partial(_bent, weighted=True),
}


def _errors(report: Report, way: Way) -> Array:
    return pairs(way.correlations) - report.rows[_TRUTH]["correlations"]


def summary(report: Report) -> str:
    converged(report.rows.finished(large.OURS))
    error = rms(_errors(report, _WAYS[_WHOLE](report)))
    return f"The correlations that it finds are typically {error:.3f} off the simulated truth."


def render(report: Report) -> None:
    truth = report.rows[_TRUTH]
    covering = _subsets(truth["countries"])
    sizes = sorted(map(len, covering.values()))
    report.text(
        f"""Large has {truth["proofs"]:,} proofs in {truth["countries"]} countries. Its true
        correlations lie between {min(truth["correlations"]):.2f} and
        {max(truth["correlations"]):.2f}, and the median pair of countries has
        {np.median(truth["common_bulls"]):,.0f} bulls in common. We estimate the correlations in
        three ways, all on this one simulated population. *One run* is the fit of the section above,
        and the other two take its method. The *factor model* explains the correlations by {FACTORS}
        factors that all countries share, beside a variance of each country's own. The simulation's
        truth has just that form, with {FACTORS} factors, which favours this model. Real
        correlations need not have it."""
    )
    report.text(
        f"""The third way fits {len(covering)} *subsets* of {sizes[0]} to {sizes[-1]} countries, in
        turn. The countries are dealt in order of size onto the 13 points of a projective plane, and
        each of its lines is a subset, so that every pair of countries meets at least once. A subset
        uses all bulls of its countries and the whole pedigree. Interbull has described subsets too,
        but with selected bulls, so this is not a copy of its procedure. A pair's estimates are
        averaged. The matrix of these averages may have a negative eigenvalue, and is then *bent* to
        the nearest positive definite one, with or without the pairs' common bulls as weights."""
    )
    header = ["Way", "Error (rms)", "Mean error", "Largest error", "Smallest eigenvalue"]
    lines = [[name, *cells(6, _way_cells, report, way)] for name, way in _WAYS.items()]
    report.table("accuracy", [*header, "Fits that converged", "Time (s)"], lines)
    drawn = {}
    for name in (_WHOLE, _BY_FACTORS, _BENT):
        with suppress(NotMeasured):
            drawn[name] = pairs(_WAYS[name](report).correlations)
    if drawn:
        caption = """Estimated against true correlations. A point is a pair of countries, and on the
            grey line the estimate equals the truth."""
        report.figure("accuracy", caption, partial(_draw, truth["correlations"], drawn))

    report.text("These are the fits. The countries are numbered from the largest.")
    named = {_FACTOR_MODEL: f"all, with {FACTORS} factors"}
    named |= {key: " ".join(str(i + 1) for i in places) for key, places in covering.items()}
    lines = [
        [name, *cells(4, lambda key: fit_cells(report.rows.finished(key)), key)]
        for key, name in named.items()
    ]
    report.table("fits", ["Countries", *FIT_HEADER], lines)


def _way_cells(report: Report, make: Callable[[Report], Way]) -> list[str]:
    errors = _errors(report, way := make(report))
    return [
        *(f"{rms(errors):.4f}", f"{errors.mean():+.4f}", f"{abs(errors).max():.3f}"),
        f"{np.linalg.eigvalsh(way.correlations)[0]:.1e}",
        f"{sum(report.rows[key]['converged'] for key in way.keys)} of {len(way.keys)}",
        cell(lambda: three_digits(sum(row["total"] for row in report.together(*way.keys)))),
    ]


def _draw(truth: list[float], estimates: dict[str, Array]) -> Figure:
    figure, panels = new_figure(1, len(estimates), size=(3.4, 3.4), sharex=True, sharey=True)
    for panel, (name, own), colour in zip(panels, estimates.items(), COLOURS, strict=False):
        panel.axline((truth[0], truth[0]), slope=1, color=GREY, linewidth=1)
        panel.scatter(truth, own, s=9, color=colour, alpha=0.7, linewidths=0)
        title = f"{name}\nerror {rms(own - truth):.4f} (rms)"
        panel.set_title(title, fontsize=10)
        panel.set_xlabel("True correlation")
    panels[0].set_ylabel("Estimated correlation")
    return figure
