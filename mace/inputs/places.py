"""Where along a model's curves REML gives the heritabilities, and of which animals."""

import numpy as np

from mace.files.formulas import summed
from mace.files.model import ModelFile
from mace.files.tables.cells import matches
from mace.inputs.curves import Point, point_name, regressors_at
from mace.inputs.national import Inputs
from mace.national.model import AnimalModel
from mace.national.regressors import on_basis
from mace.national.results.phenotypic import Phenotypic, Place, mean_products
from mace.national.results.population import population
from mace.relationships.additive import Additive
from ordering.kernel import Array

_POINTS = 11


def read_phenotypic(file: ModelFile, inputs: Inputs) -> Phenotypic:
    model, of_sires = inputs.given, is_of_sires(file, inputs.given)
    populations = [
        None
        if effect.shared or (of_sires and effect is model.genetic)
        else population(model, effect)
        for effect in model.random
    ]
    return Phenotypic(model, populations, is_of_sires=of_sires)


def is_of_sires(file: ModelFile, model: AnimalModel) -> bool:
    """The column's name or a pedigree of males tells of sires, who have many records each."""
    genetic = model.genetic
    if file.genetic is None or genetic is None or genetic.shares[0].weight != 1:
        return False
    names = [name for _, name in summed(file.genetic.columns[0], lambda _: False)]
    relationship = genetic.relationship
    is_of_males = isinstance(relationship, Additive) and relationship.lineage.implied.any()
    is_named = bool(matches(names[:1], "sire")) or is_of_males
    return bool(is_named and np.bincount(genetic.level[0]).max() > 1)


def read_places(
    file: ModelFile, inputs: Inputs, points: list[Point], model: AnimalModel
) -> list[Place]:
    """The `points` that were asked for, or else a grid along a curve in one column.

    Several columns may be functions of one another, so that a grid would hold impossible points.
    They get the mean over the records. The regressors are on the bases of the `model`.
    """
    t, every = len(file.traits), list(range(len(inputs.residual_levels) or 1))
    points = points or _grid(file, inputs) if inputs.regressors else [{}]
    if not points:
        return [Place("mean", mean_products(model), every, is_point=False)]
    places = {}
    for point in points:
        z = [
            on_basis(regressors_at(section, point, inputs.polynomials), effect.basis, t)
            if point
            else np.ones(1)
            for section, effect in zip(file.random_effects, model.random, strict=True)
        ]
        products = [np.multiply.outer(np.ones((t, t)), np.outer(each, each)) for each in z]
        name = point_name(point) or None
        places[name] = Place(name, products, _stage(inputs, point) or every)
    return list(places.values())


def _grid(file: ModelFile, inputs: Inputs) -> list[Point]:
    """Even steps over what the data and all polynomials cover, in whole numbers if the data are."""
    if len(inputs.regressors) != 1:
        return []
    ((column, values),) = inputs.regressors.items()
    for effect in file.random_effects:
        for low, high in effect.spans(inputs.polynomials).values():
            values = values[(low <= values) & (values <= high)]
    if len(steps := np.unique(values[~np.isnan(values)])) > _POINTS:
        is_whole, low, high = not (steps % 1).any(), steps[0], steps[-1]
        digits = 0 if is_whole else 2 - int(np.floor(np.log10(high - low)))
        steps = np.array([low, *np.linspace(low, high, _POINTS)[1:-1].round(digits), high])
    return [{column: (step, step)} for step in steps.tolist()]


def _stage(inputs: Inputs, point: Point) -> list[int]:
    """The residual class of a point, if the classes are stretches of one of its columns."""
    if (classes := inputs.given.residual_class) is None:
        return []
    for column, (value, _) in point.items():
        low, high = _ends(inputs.regressors[column], classes, len(inputs.residual_levels))
        used = np.flatnonzero(low <= high)
        used = used[np.argsort(low[used])]
        if (high[used[:-1]] < low[used[1:]]).all():
            return [int(np.maximum(low - value, value - high).argmin())]
    return []


def _ends(values: Array, classes: Array, count: int) -> tuple[Array, Array]:
    low, high = np.full(count, np.inf), np.full(count, -np.inf)
    np.fmin.at(low, classes, values)
    np.fmax.at(high, classes, values)
    return low, high
