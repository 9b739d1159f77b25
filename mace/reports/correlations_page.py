"""The report of `mace correlations`: the estimates as heat maps, and how REML reached them."""

from typing import Any

import numpy as np
import polars as pl
from matplotlib.colors import CenteredNorm, Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mace.reports import plots
from mace.reports.correlations import Columns, Estimated
from mace.reports.html import document, image, statistics, table, tag
from ordering.kernel import Array

_MOST_LABELLED = 30  # countries whose cells still have room for a number
_LONGEST_NAME = 12
_SIGNS = {"boundary": "*", "uninformed": "?", "confounded": "?"}
_LEGEND = {"*": "an estimate on the boundary", "?": "a value that the data do not determine"}


def render(estimated: Estimated, run: dict[str, Any]) -> str:
    start = estimated.in_round(estimated.estimate.rounds[0])
    remarks = [tag("p", f"{each[0].upper()}{each[1:]}.") for each in estimated.remarks()]
    sections = [
        *[tag("h2", "Warnings")] * bool(remarks),
        *remarks,
        tag("h2", "Standard deviations and heritabilities"),
        tag(
            "p",
            "The sire SD is the genetic standard deviation (SD) of transmitting abilities. SE is "
            "the standard error of the estimate before it. The heritabilities were "
            + ("estimated too." if estimated.free_residual else "held as given.")
            + _legend(_signs(np.append(estimated.marks.sire_sd, estimated.marks.h2))),
        ),
        _by_country(estimated, start),
    ]
    if len(estimated.common_bulls) > 1:
        sections += _heat_maps(estimated, start)
    sections += [
        tag("h2", "Convergence"),
        tag(
            "p",
            "Round 0 is the start. The promised gain is the rise in the log likelihood that the "
            "next step is expected to bring, and REML stops once it is negligible.",
        ),
        image(_convergence(estimated), "The promised gain and the largest change, round by round"),
        statistics(_figures(estimated, run), run),
    ]
    return document("Genetic correlations between countries", run, sections)


def _by_country(estimated: Estimated, start: Columns) -> str:
    values, errors, marks = estimated.values, estimated.standard_errors, estimated.marks
    columns = {
        "Country": estimated.given.countries.to_list(),
        "Bulls": [f"{count:,}" for count in estimated.common_bulls.diagonal()],
    }
    for name, label, style in (("sire_sd", "Sire SD", "#.4g"), ("h2", "Heritability", ".3f")):
        value, error, mark, first = (getattr(c, name) for c in (values, errors, marks, start))
        columns[label] = np.char.add(_texts(value, style), _signs(mark)).tolist()
        if name == "sire_sd" or estimated.free_residual:
            columns[f"{label}, SE"] = _texts(error, "#.2g").tolist()
            columns[f"{label}, start"] = _texts(first, style).tolist()
    return table(list(columns), zip(*columns.values(), strict=True))


def _heat_maps(estimated: Estimated, start: Columns) -> list[str]:
    countries, values = estimated.given.countries, estimated.values.correlations
    errors, change = estimated.standard_errors.correlations, values - start.correlations
    signs = _signs(estimated.marks.correlations)
    notes = _legend(signs)
    if ((signs == "*") | np.eye(len(signs), dtype=bool)).all():
        signs, notes = np.full(signs.shape, ""), " Together they lie on the boundary."
    pairs = np.triu(estimated.given.has_correlation, 1).sum(), len(values) * (len(values) - 1) // 2
    maps = (
        (
            "Correlations",
            f"The genetic correlations, as if higher proofs were better in every country.{notes}",
            values,
            np.char.add(_texts(values, ".2f"), signs),
            "viridis",
            Normalize(),
        ),
        (
            "Standard errors",
            "The standard error of each correlation. An empty cell has none.",
            errors,
            _texts(errors, ".3f"),
            "Oranges",
            Normalize(vmin=0),
        ),
        (
            "Common bulls",
            "Bulls with a record in both countries. They and their relatives inform a correlation.",
            estimated.common_bulls,
            _texts(estimated.common_bulls, "d"),
            "Blues",
            PowerNorm(0.5, vmin=0),
        ),
        (
            "Change from the start",
            "Each estimated correlation minus its starting value. The parameters file gave one for "
            "{:,} of the {:,} pairs.".format(*pairs),
            change,
            _texts(change.round(2) + 0.0, "+.2f"),
            "RdBu",
            CenteredNorm(),
        ),
    )
    sections = []
    for title, text, *drawn in maps:
        figure = _heat_map(countries, *drawn)  # type: ignore[arg-type]
        sections += [tag("h2", title), tag("p", text), image(figure, f"{title}, as a heat map")]
    return sections


def _heat_map(
    countries: pl.Series, values: Array, labels: Array, colours: str, norm: Normalize
) -> Figure:
    """Without the diagonal, which would take up the range of the colours."""
    n = len(countries)
    side = min(1.6 + 0.55 * n, 9.4)
    figure, (panel,) = plots.new_figure(size=(side + 1.0, side))
    others = ~np.eye(n, dtype=bool)
    cells = np.ma.masked_invalid(np.where(others, values, np.nan))
    drawn = panel.imshow(cells, cmap=colours, norm=norm if cells.count() else None, aspect="auto")
    if cells.count() and np.ptp(cells):
        figure.colorbar(
            drawn, ax=panel, shrink=0.6, ticks=MaxNLocator(6, integer=values.dtype.kind == "i")
        )
    names = [c if len(c) <= _LONGEST_NAME else f"{c[: _LONGEST_NAME - 2]}..." for c in countries]
    size = min(10.0, 230 / n)
    upright = max(map(len, names)) > 3 or n > _MOST_LABELLED
    panel.set_xticks(range(n), names, rotation=90 * upright, fontsize=size, parse_math=False)
    panel.set_yticks(range(n), names, fontsize=size, parse_math=False)
    panel.tick_params(length=0, labeltop=True, labelbottom=False)
    panel.spines[:].set_visible(False)
    if n <= _MOST_LABELLED:
        red, green, blue, opacity = np.moveaxis(drawn.to_rgba(cells), -1, 0)
        is_dark = (0.3 * red + 0.59 * green + 0.11 * blue < 0.5) & (opacity > 0)
        style = {"ha": "center", "va": "center", "fontsize": min(10.0, 165 / n), "in_layout": False}
        for i, j in np.argwhere(others):
            panel.text(j, i, labels[i, j], color="white" if is_dark[i, j] else "black", **style)
    return figure


def _convergence(estimated: Estimated) -> Figure:
    rounds = estimated.estimate.rounds
    numbers = [each["round"] for each in rounds]
    states = [estimated.in_round(each) for each in rounds]
    sds = np.log([each.sire_sd for each in states])
    correlations = np.array([each.correlations.ravel() for each in states])
    figure, (left, right) = plots.new_figure(1, 2, size=(4.6, 3.0))
    left.plot(numbers, _positive([each["gain"] for each in rounds]))
    for label, path in (("a correlation", correlations), ("an SD, relative", sds)):
        right.plot(numbers[1:], _positive(abs(np.diff(path, axis=0)).max(axis=1)), label=label)
    right.legend(frameon=False)
    for panel, label in ((left, "Promised gain in log likelihood"), (right, "Largest change")):
        has_points = any(np.isfinite(line.get_ydata()).any() for line in panel.lines)
        panel.set(xlabel="Round", ylabel=label, yscale="log" if has_points else "linear")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure


def _figures(estimated: Estimated, run: dict[str, Any]) -> dict[str, Any]:
    estimate, exact = estimated.estimate, run["log_likelihood"] is not None
    return {
        "method": estimate.method,
        "samples": estimate.samples or None,
        "residual variances": run["options"]["residual"],
        "factors": run["options"]["factors"],
        "estimated parameters": estimate.n_parameters,
        "rounds": estimate.rounds[-1]["round"],
        "log likelihood": f"{estimate.log_likelihood:,.3f}" if exact else None,
        "AIC": f"{estimate.aic:,.3f}" if exact else None,
        "least eigenvalue of the correlations": np.linalg.eigvalsh(estimated.values.correlations)[
            0
        ],
    }


def _positive(values: Any) -> Array:
    """For a logarithmic axis."""
    values = np.array(values, dtype=float)
    return np.where(values > 0, values, np.nan)


def _texts(values: Array, style: str) -> Array:
    texts = ["" if np.isnan(each) else format(each, style) for each in values.ravel().tolist()]
    return np.array(texts).reshape(values.shape)


def _legend(signs: Array) -> str:
    return "".join(f" A {sign} marks {text}." for sign, text in _LEGEND.items() if sign in signs)


def _signs(marks: Array) -> Array:
    return np.array([_SIGNS.get(mark, "") for mark in marks.ravel()]).reshape(marks.shape)
