"""Warnings of a national model that can be solved, but cannot say what its user hopes."""

from dataclasses import replace
from decimal import Decimal

import numpy as np

from mace.errors import listed, warn
from mace.files.model import ModelFile
from mace.files.table import Table
from mace.national.covariates import Standardised, left_by_groups, split
from mace.national.model import AnimalModel, Effect
from ordering.kernel import Array

_LITTLE = 1e-3  # of a column's variation
_SAMPLE, _MANY = 2000, 20  # records, and distinct values among them
_NOTHING = "so its records say nothing about breeding values"


def warn_of_dependent(file: ModelFile, given: AnimalModel, standardised: Standardised) -> None:
    """Each covariate that the rest of the model explains, wholly or all but."""
    model, fullest = standardised.model, int(np.isnan(given.observed).sum(axis=0).argmin())
    rows = ~np.isnan(given.observed[:, fullest])
    columns = [np.asarray(effect.value)[rows] for effect in given.fixed if effect.is_covariate]
    for k, name in enumerate(file.covariates):
        by_trait = zip(file.traits, standardised.splits, strict=True)
        if traits := [trait for trait, each in by_trait if each.dependent[k]]:
            warn(
                f"the covariate {name} is constant, or a combination of the classes and the "
                f"covariates before it, in the records of {listed(traits)}: its effect is set to 0"
            )
        elif _is_only_rounding(columns[: k + 1], standardised.splits[fullest].r):
            warn(
                f"the covariate {name} differs only by rounding from a combination of the classes "
                "and the covariates before it, so their effects mean nothing: remove it"
            )
        elif model.fixed_groups and model.lineage.n_groups:
            so_far = model.fixed[-len(columns) :][: k + 1]
            q = np.column_stack([e.by_trait(model.n_traits)[rows, fullest] for e in so_far])
            if left_by_groups(model, rows, q) < _LITTLE:
                warn(
                    f"the covariate {name} is all but a combination of the fixed groups, as a "
                    "breed's share is, so the breeding values cannot be told from its effect: "
                    'remove it, or give [genetic] groups = "random"'
                )


def _is_only_rounding(columns: list[Array], r: Array) -> bool:
    """Of the last column. What is left of a year's cube is as small, but exceeds its rounding."""
    k = len(columns) - 1
    if r[k, k] > _LITTLE * columns[k].std():
        return False
    slopes = np.append(np.linalg.solve(r[:k, :k], r[:k, k]), 1)
    return bool(r[k, k] < 10 * abs(slopes) @ [_last_digit(column) for column in columns])


def _last_digit(column: Array) -> float:
    """Its unit, in values that were rounded for a file. Few or whole values count as exact."""
    values = np.unique(column[:_SAMPLE])
    if len(values) < _MANY or (values == values.round()).all():
        return 0.0
    digits = max(len(Decimal(repr(value)).as_tuple().digits) for value in values.tolist())
    return 10.0 ** (np.floor(np.log10(abs(values).max())) - digits + 1) * (digits >= 6)


def warn_of_empty_model(
    file: ModelFile, table: Table, model: AnimalModel, names: list[str]
) -> None:
    """`names` begin with those of the model's fixed effects."""
    for trait, values in zip(file.traits, model.observed.T, strict=True):
        if reason := _why_empty(model, names, trait, values):
            warn(f"{table.name}: {reason}, {_NOTHING}: check [fixed]")


def _why_empty(model: AnimalModel, names: list[str], trait: str, values: Array) -> str | None:
    rows = ~np.isnan(values)
    y, animal = values[rows], model.nodes[0, rows]
    if not np.ptp(y):
        return f"{trait} has one value throughout"
    for name, effect in zip(names, model.fixed, strict=False):
        if effect.is_covariate:
            x = np.asarray(effect.value)[rows]
            if np.ptp(x) and abs(np.corrcoef(x, y)[0, 1]) > 1 - _LITTLE**2:
                return f"the trait {trait} is also the covariate {name}"
        elif _is_constant_within(animal, effect.level[rows]):
            return f"each level of {name} has one record or one animal with {trait}"
        elif _is_constant_within(y, effect.level[rows]):
            return f"{trait} does not vary within the levels of {name}"
    columns = [np.asarray(e.value)[rows] for e in model.fixed if e.is_covariate]
    if sum(effect.n_levels for effect in model.fixed) < len(y):  # then only covariates can do it
        model = replace(model, fixed=[Effect(np.zeros(len(rows), dtype=int), 1)])
    fit = split(model, rows, np.column_stack([*columns, y]))
    if fit.dependent[-1] or fit.r[-1, -1] < _LITTLE * y.std():
        return f"the fixed effects fit {trait} exactly"
    return None


def _is_constant_within(values: Array, level: Array) -> bool:
    last = np.zeros(level.max() + 1, dtype=values.dtype)
    last[level] = values
    return bool((last[level] == values).all())
