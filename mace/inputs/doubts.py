"""Warnings of a national model that can be solved, but cannot say what its user hopes."""

import numpy as np

from mace.errors import listed, warn
from mace.files.model import ModelFile
from mace.files.table import Table
from mace.national.covariates import Standardised, split
from mace.national.model import AnimalModel
from ordering.kernel import Array

_NOTHING = "so its records say nothing about breeding values"


def warn_of_dependent(file: ModelFile, standardised: Standardised) -> None:
    for k, name in enumerate(file.covariates):
        by_trait = zip(file.traits, standardised.splits, strict=True)
        if traits := [trait for trait, each in by_trait if each.dependent[k]]:
            warn(
                f"the covariate {name} is constant, or a combination of the classes and the "
                f"covariates before it, in the records of {listed(traits)}: its effect is set to 0"
            )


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
            if np.ptp(x) and abs(np.corrcoef(x, y)[0, 1]) > 1 - 1e-12:
                return f"the trait {trait} is also the covariate {name}"
        elif _is_constant_within(animal, effect.level[rows]):
            return f"each level of {name} has one record or one animal with {trait}"
        elif _is_constant_within(y, effect.level[rows]):
            return f"{trait} does not vary within the levels of {name}"
    if sum(effect.n_levels for effect in model.fixed) >= len(y):
        columns = [np.asarray(e.value)[rows] for e in model.fixed if e.is_covariate]
        if split(model, rows, np.column_stack([*columns, y])).dependent[-1]:
            return f"the fixed effects fit {trait} exactly"
    return None


def _is_constant_within(values: Array, level: Array) -> bool:
    last = np.zeros(level.max() + 1, dtype=values.dtype)
    last[level] = values
    return bool((last[level] == values).all())
