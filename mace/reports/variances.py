"""A national model's covariances as a table, and warnings about those that REML has estimated."""

from typing import NamedTuple

import numpy as np
import polars as pl

from mace.errors import listed, warn
from mace.files.model import ModelFile
from mace.mixed.reml.estimate import Estimate
from ordering.kernel import Array

_MOST_NAMED = 12


class Matrix(NamedTuple):
    """How the results name one of `Estimate.matrices`."""

    effect: str
    residual_class: str | None
    labels: list[str]
    places: list[int]  # the coefficients, in the order of the model file's matrix

    @property
    def triangle(self) -> list[tuple[int, int]]:
        """The lower one, in the file's order."""
        return [(i, j) for k, i in enumerate(self.places) for j in self.places[: k + 1]]

    def describe(self, i: int, j: int) -> str:
        own, other = self.labels[i], self.labels[j]
        what = f"variance of {own}" if i == j else f"covariance of {other} with {own}"
        within = f" in class {self.residual_class}" * (self.residual_class is not None)
        return f"the {self.effect} {what}{within}"


def named_matrices(file: ModelFile, residual_levels: list[str]) -> list[Matrix]:
    traits = list(range(len(file.traits)))
    found = [Matrix("residual", level, file.traits, traits) for level in residual_levels]
    found = found or [Matrix("residual", None, file.traits, traits)]
    return found + [Matrix(e.title, None, e.labels, e.places.tolist()) for e in file.random_effects]


def shown_order(matrices: list[Matrix]) -> list[int]:
    """The genetic matrix first, and the residual last."""
    ranks = {"genetic": -1, "residual": 1}
    return sorted(range(len(matrices)), key=lambda k: ranks.get(matrices[k].effect, 0))


def variance_table(matrices: list[Matrix], estimate: Estimate) -> pl.DataFrame:
    """A row for each parameter. An entry that is uninformed, or 0 by its structure, has none."""
    errors = estimate.derived(lambda each: np.concatenate(each, axis=None))
    starts, rows = np.cumsum([0, *(matrix.size for matrix in estimate.matrices)]), []
    for k in shown_order(matrices):
        effect, level, labels, places = matrices[k]
        for i, j in matrices[k].triangle:
            if (mark := str(estimate.marks[k][i, j])) not in ("absent", "uninformed"):
                at = starts[k] + i * len(labels) + j
                rows.append(
                    {
                        "effect": effect,
                        "row": places.index(i) + 1,
                        "column": places.index(j) + 1,
                        "estimate": estimate.matrices[k][i, j],
                        "standard_error": errors.standard_error[at],
                        "row_label": labels[i],
                        "column_label": labels[j],
                        "residual_class": level,
                        "mark": mark or None,
                        "sampling_share": errors.sampling_share[at],
                    }
                )
    texts = dict.fromkeys(["residual_class", "mark"], pl.String)
    return finished(pl.DataFrame(rows, schema_overrides=texts), estimate)


def given_variances(matrices: list[Matrix], covariances: list[Array]) -> pl.DataFrame:
    """The names and values of `variance_table`, for the entries that are not 0."""
    rows = [
        (effect, labels[i], labels[j], level, covariances[k][i, j])
        for k in shown_order(matrices)
        for effect, level, labels, _ in [matrices[k]]
        for i, j in matrices[k].triangle
        if covariances[k][i, j]
    ]
    names = dict.fromkeys(["effect", "row_label", "column_label", "residual_class"], pl.String)
    return pl.DataFrame(rows, names | {"estimate": pl.Float64}, orient="row")


def finished(table: pl.DataFrame, estimate: Estimate) -> pl.DataFrame:
    """NaN is an empty cell, and only a sampled run has shares of sampling."""
    return table.fill_nan(None).drop(["sampling_share"] * (estimate.errors.sampling is None))


def warn_of_marks(matrices: list[Matrix], estimate: Estimate) -> dict[str, object]:
    """Name the parameters that are no ordinary estimates, and return them for the run's record."""
    confounded = [[matrices[k].describe(i, j) for k, i, j in each] for each in estimate.confounded]
    uninformed, boundary = (
        [
            matrices[k].describe(i, j)
            for k in shown_order(matrices)
            for i, j in matrices[k].triangle
            if estimate.marks[k][i, j] == mark
        ]
        for mark in ("uninformed", "boundary")
    )
    for names in confounded:
        warn(
            f"the data cannot tell these apart, so their values are arbitrary and have no standard "
            f"errors: {listed(names, _MOST_NAMED)}. Remove one of those effects, or give it a "
            'matrix that is "held"'
        )
    if uninformed:
        warn(
            f"no record informs these, so they are left out of the estimates: "
            f"{listed(uninformed, _MOST_NAMED)}. The model that is written has stand-ins for them"
        )
    if boundary:
        warn(
            "these estimates lie on the boundary, with a variance of 0 or a perfect correlation, "
            f"where standard errors are only a rough guide: {listed(boundary, _MOST_NAMED)}"
        )
    return {"confounded": confounded, "uninformed": uninformed, "boundary": boundary}
