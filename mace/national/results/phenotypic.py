"""The variance of a record, and each effect's part in it, as sums of the model's covariances.

With regressors z, the columns k and l of an effect with the matrix M add

    a_kl sum over r and s of z_r z_s M[(k, r, i), (l, s, j)]

to the covariance of the traits i and j. Here a_kl relates the two columns' levels. It is 1 for
k = l, 1/2 for an animal and its parent, and otherwise 0. With a maternal effect that is Willham's
direct variance + maternal variance + their covariance. Where several levels share a column, they
count as unrelated, and a_kk is the mean sum of their squared weights.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mace.national.model import AnimalModel, RandomEffect
from mace.national.nested import divide_alike
from mace.national.results.population import Population
from mace.relationships.additive import Additive
from mace.relationships.base import Identity
from ordering.kernel import Array

Sum = dict[tuple[int, int, int], float]  # the weight of each matrix, row and column
_SAMPLE = 64  # records
_AS_CLOSE = 0.3  # a mean relationship, from which a level counts as a parent does


class Place(NamedTuple):
    """A point of the curves, or the mean over the records. A model without curves has one place."""

    name: str | None
    products: list[Array]  # of each random effect's regressors: traits x traits x z_r x z_s
    classes: list[int]  # the residual classes that occur there
    is_point: bool = True  # if not, only the variances are defined


def mean_products(model: AnimalModel) -> list[Array]:
    """`Place.products`, as a mean over each trait's records."""
    present, t = ~np.isnan(model.observed), model.n_traits
    found = []
    for effect in model.random:
        z = np.ones((len(present), 1)) if effect.regressors is None else effect.regressors
        means = [z[rows].T @ z[rows] / rows.sum() for rows in present.T]
        found.append(np.einsum("ij,irs->ijrs", np.eye(t), means))
    return found


def added(sums: Iterable[Sum]) -> Sum:
    """Of sums that share no entry."""
    return {entry: weight for each in sums for entry, weight in each.items()}


def times(multiple: float, given: Sum) -> Sum:
    return {entry: multiple * weight for entry, weight in given.items()}


class Phenotypic:
    """The effects are numbered as the model's random ones, and so are their `populations`."""

    def __init__(
        self, model: AnimalModel, populations: list[Population | None], *, is_of_sires: bool
    ) -> None:
        self.populations, self.is_of_sires = populations, is_of_sires
        self._t, self._n_classes = model.n_traits, len(model.residuals)
        self._related = [_among_columns(effect) for effect in model.random]
        self._genetic = genetic = model.genetic
        self.dams: list[int] = []  # the genetic columns that hold them
        self.permanent: list[int] = []  # the effects whose level is the recorded animal
        if genetic is None:
            return
        self.dams = [k for k in range(1, genetic.n_columns) if _holds(genetic, k, "dam")]
        own = _single(genetic, 0)
        if own is not None:
            has_repeats = np.bincount(own).max() > 1
            for k, effect in enumerate(model.random[:-1]):
                # With one record an animal, only a permanent environment speaks of further ones.
                may_count = has_repeats or isinstance(effect.relationship, Identity)
                if may_count and divide_alike(_single(effect, 0), own):
                    self.permanent.append(k)

    def part(self, place: Place, effect: int, i: int, j: int, column: int | None = None) -> Sum:
        """An effect's part in the covariance of two traits, or that of one of its columns."""
        related = self._related[effect]
        if column is not None:
            related = related * np.diag(np.arange(len(related)) == column)
        return self._weighted(related, place, effect, i, j)

    def total(self, place: Place, residual: int, i: int, j: int) -> Sum:
        """For a record of weight 1 in that residual class."""
        parts = (self.part(place, effect, i, j) for effect in range(len(self._related)))
        return added([{(residual, i, j): 1.0}, *parts])

    def in_population(self, place: Place, residual: int, effect: int, i: int) -> tuple[Sum, Sum]:
        """The part of the effect's first column and the total, among the recorded animals."""
        multiples = [float(each.multiple[i]) if each else 1.0 for each in self.populations]
        parts = (times(each, self.part(place, k, i, i)) for k, each in enumerate(multiples))
        own = times(multiples[effect], self.part(place, effect, i, i, 0))
        return own, added([{(residual, i, i): 1.0}, *parts])

    def repeated(self, place: Place, i: int) -> Sum:
        """What an animal's records share: all that is genetic, and the permanent effects."""
        effects = [*self.permanent, len(self._related) - 1]
        return added(self.part(place, effect, i, i) for effect in effects)

    def of_one_parent(self, place: Place, i: int) -> Sum:
        """The part of the first genetic level that a record names: in a sire model, the sire."""
        assert self._genetic is not None
        related = np.zeros_like(self._related[-1])
        related[0, 0] = self._genetic.shares[0].weight ** 2
        return self._weighted(related, place, len(self._related) - 1, i, i)

    def heritable(self, place: Place, i: int) -> Sum:
        """With social effects, the variance of all that an animal's genes do (Bijma et al. 2007).

        It is empty unless the genetic effect has a first column of one animal, and a shared one.
        """
        genetic = self._genetic
        if genetic is None or _single(genetic, 0) is None or not genetic.shared:
            return {}
        columns = range(genetic.n_columns)
        weights = np.array([genetic.incidence(k).sum(axis=1).mean() for k in columns])
        return self._weighted(np.outer(weights, weights), place, len(self._related) - 1, i, i)

    def _weighted(self, related: Array, place: Place, effect: int, i: int, j: int) -> Sum:
        weights = np.kron(related, place.products[effect][i, j])
        matrix, t = self._n_classes + effect, self._t
        entries = np.argwhere(weights).tolist()
        return {(matrix, a * t + i, b * t + j): weights[a, b] for a, b in entries}


def offspring_column(genetic: RandomEffect) -> int | None:
    """A later column of whose animals the first holds a parent."""
    first = _single(genetic, 0)
    if first is None or not isinstance(genetic.relationship, Additive):
        return None
    lineage = genetic.relationship.lineage
    for k in range(1, genetic.n_columns):
        if (own := _single(genetic, k)) is not None and (known := own >= 0).any():
            parents = np.stack([lineage.sire, lineage.dam])[:, own[known]]
            if (parents == first[known]).mean(axis=1).max() > 0.5:
                return k
    return None


def _single(effect: RandomEffect, column: int) -> Array | None:
    """Each record's level in that column, unless the column is shared or weighted."""
    rows = [k for k, share in enumerate(effect.shares) if share.column == column]
    is_single = len(rows) == 1 and effect.shares[rows[0]].weight == 1
    return effect.level[rows[0]] if is_single else None


def _among_columns(effect: RandomEffect) -> Array:
    """The a_kl."""
    related = np.eye(effect.n_columns)
    for k in range(effect.n_columns):
        if _single(effect, k) is None:
            squares = effect.incidence(k).power(2).sum(axis=1)
            related[k, k] = squares.sum() / max(np.count_nonzero(squares), 1)
        elif k and (_holds(effect, k, "sire") or _holds(effect, k, "dam") or _is_close(effect, k)):
            related[0, k] = related[k, 0] = 0.5
    return related


def _holds(effect: RandomEffect, column: int, parent: str) -> bool:
    """Whether a column mostly holds that parent. Without a pedigree, the second does."""
    animal, other = _single(effect, 0), _single(effect, column)
    if animal is None or other is None or not isinstance(effect.relationship, Additive):
        return False
    lineage = effect.relationship.lineage
    own = getattr(lineage, parent)[animal]
    known = (animal >= 0) & (own >= lineage.n_groups) & (other >= 0)
    if not known.any():
        return column == 1 and bool((lineage.sire < lineage.n_groups).all())
    return bool((own == other)[known].mean() > 0.5)


def _is_close(effect: RandomEffect, column: int) -> bool:
    """Where a matrix names no parents: whether it relates the two columns about as closely."""
    animal, other = _single(effect, 0), _single(effect, column)
    if animal is None or other is None or isinstance(effect.relationship, Additive | Identity):
        return False
    known = np.flatnonzero((animal >= 0) & (other >= 0))
    some = known[:: 1 + len(known) // _SAMPLE]
    units, each = np.zeros((effect.n_levels, len(some))), np.arange(len(some))
    units[animal[some], each] = 1
    related = effect.relationship.times(units)
    return bool(related[other[some], each].sum() > _AS_CLOSE * related[animal[some], each].sum())
