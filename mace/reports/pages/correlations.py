"""The report of `mace correlations`: the estimates as heat maps, and how REML reached them."""

from typing import Any

import numpy as np
from matplotlib.colors import CenteredNorm, Normalize, PowerNorm

from mace.reports.correlations import Columns, Estimated
from mace.reports.numbers import number
from mace.reports.pages import frame
from mace.reports.pages.convergence import REML, reml_section
from mace.reports.pages.heat_map import as_texts, heat_map
from mace.reports.pages.html import image, paragraph, table, tag
from ordering.kernel import Array

_SIGNS = {"boundary": "*", "uninformed": "?", "confounded": "?"}
_LEGEND = {
    "*": "an estimate on the boundary of what is possible, whose standard error is a rough guide",
    "?": "a value that the data do not determine",
}


def render(estimated: Estimated, run: dict[str, Any], warnings: list[str]) -> str:
    start = estimated.in_round(estimated.estimate.rounds[0])
    sections = [
        tag("h2", "Standard deviations and heritabilities"),
        paragraph(
            "The sire SD is the genetic standard deviation (SD) of transmitting abilities, which "
            "are half the breeding values. The heritability is the genetic share of the variance "
            "of a daughter's record.",
            "The heritabilities were "
            + ("estimated too." if estimated.free_residual else "held as given."),
            "SE is an estimate's standard error, and the start is the value that REML began with.",
            _legend(_signs(np.append(estimated.marks.sire_sd, estimated.marks.h2))),
        ),
        _by_country(estimated, start),
        frame.left_out(run),
    ]
    if len(estimated.common_bulls) > 1:
        sections += _heat_maps(estimated, start)
    sections += [tag("h2", "Convergence"), *_convergence(estimated)]
    introduction = (
        "A multiple across-country evaluation (MACE) treats a trait in each country as a trait of "
        "its own, and needs the genetic variances and correlations of those traits. They were "
        f"estimated by {REML}."
    )
    pairs = np.triu_indices(len(estimated.common_bulls), 1)
    values, errors = estimated.values.correlations, estimated.standard_errors.correlations
    summary = [
        introduction,
        frame.international_sizes(run),
        frame.span("The genetic correlation", "The genetic correlations", values[pairs]),
        frame.span("Its standard error", "Their standard errors", errors[pairs], ".3f"),
    ]
    title = frame.international_title("Genetic correlations between countries", run)
    return frame.page(title, "correlations", summary, run, warnings, sections)


def _by_country(estimated: Estimated, start: Columns) -> str:
    values, errors, marks = estimated.values, estimated.standard_errors, estimated.marks
    columns = {
        "Country": estimated.given.countries.to_list(),
        "Bulls": [f"{count:,}" for count in estimated.common_bulls.diagonal()],
    }
    for name, label, style in (("sire_sd", "Sire SD", "#.4g"), ("h2", "Heritability", ".3f")):
        value, error, mark, first = (getattr(c, name) for c in (values, errors, marks, start))
        columns[label] = np.char.add(as_texts(value, style), _signs(mark)).tolist()
        if name == "sire_sd" or estimated.free_residual:
            columns[f"{label}, SE"] = as_texts(error, "#.2g").tolist()
            columns[f"{label}, start"] = as_texts(first, style).tolist()
    return table(list(columns), zip(*columns.values(), strict=True))


def _heat_maps(estimated: Estimated, start: Columns) -> list[str]:
    countries, values = estimated.given.countries, estimated.values.correlations
    errors, is_given = estimated.standard_errors.correlations, estimated.given.has_correlation
    change = np.where(is_given, values - start.correlations, np.nan)
    signs = _signs(estimated.marks.correlations)
    notes = _legend(signs)
    if ((signs == "*") | np.eye(len(signs), dtype=bool)).all():
        signs, notes = np.full(signs.shape, ""), "As a whole, the matrix is on the boundary."
    pairs = np.triu(is_given, 1).sum(), len(values) * (len(values) - 1) // 2

    def section(title: str, text: str, *drawn: Any) -> list[str]:
        figure = image(heat_map(countries, *drawn), f"{title}, as a heat map")
        return [tag("h2", title), paragraph(text.strip()), figure]

    sections = [
        *section(
            "Correlations",
            "A genetic correlation of 1 means that the true merits of bulls rank alike in two "
            f"countries. The signs are as if higher values were better in every country. {notes}",
            values,
            np.char.add(as_texts(values, ".2f"), signs),
            "viridis",
            Normalize(),
            "Genetic correlation",
        ),
        *section(
            "Standard errors",
            "This is the standard error of each correlation. An empty cell has none.",
            errors,
            as_texts(errors, ".3f"),
            "Oranges",
            Normalize(vmin=0),
            "Standard error",
        ),
        *section(
            "Common bulls",
            "A common bull has a record in both countries. Such bulls and their relatives inform "
            "a correlation.",
            estimated.common_bulls,
            as_texts(estimated.common_bulls, ".0f"),
            "Blues",
            PowerNorm(0.5, vmin=0),
            "Bulls",
        ),
    ]
    if pairs[0]:
        sections += section(
            "Change from the start",
            "This is each estimated correlation minus the one in the parameters file, which gave "
            "a start for {:,} of the {:,} pairs.".format(*pairs),
            change,
            as_texts(change, "+.2f"),
            "RdBu",
            CenteredNorm(),
            "Estimate minus start",
        )
    return sections


def _convergence(estimated: Estimated) -> list[str]:
    states = [estimated.in_round(each) for each in estimated.estimate.rounds]
    paths = {
        "In a correlation": np.array([each.correlations.ravel() for each in states]),
        "In an SD, as a share of it": np.log([each.sire_sd for each in states]),
    }
    changes = {name: abs(np.diff(path, axis=0)).max(axis=1) for name, path in paths.items()}
    least = np.linalg.eigvalsh(estimated.values.correlations)[0]
    figures = {"Least eigenvalue of the correlations": number(least, ".3g")}
    if factors := estimated.options.factors:
        figures["Factors that the countries share"] = str(factors)
    return [
        *reml_section(estimated.estimate, changes, figures),
        paragraph(
            "A least eigenvalue near 0 means that the merit in some country all but follows from "
            "the merits in the others."
        ),
    ]


def _legend(signs: Array) -> str:
    return " ".join(f"A {sign} marks {text}." for sign, text in _LEGEND.items() if sign in signs)


def _signs(marks: Array) -> Array:
    return np.array([_SIGNS.get(mark, "") for mark in marks.ravel()]).reshape(marks.shape)
