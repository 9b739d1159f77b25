"""An animal model as checked arrays.

The unknowns are those of the fixed effects, and then those of the random ones, of which the genetic
effect is the last. Each level has its traits, and any further coefficients, side by side. A fixed
effect has an empty equation in a trait that it is not for.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mace.mixed.equations import kronecker_precision, selection
from mace.options.reml import Structure
from mace.relationships.additive import Additive
from mace.relationships.base import Relationship
from ordering.kernel import Array

GENETIC = "genetic"  # the name of the effect whose levels get breeding values


class Wanted(NamedTuple):
    """What REML is to make of one of the model's covariance matrices."""

    structure: Structure = "unstructured"
    has_start: bool = True  # if not, the model's matrix only says which coefficients vary
    factors: int = 0
    held: tuple[tuple[int, int], ...] = ()  # entries of the lower triangle


@dataclass(frozen=True)
class FixedEffect:
    """A class, or a covariate with a slope for each level."""

    level: Array  # of each record; -1 for none
    n_levels: int
    value: Array | float = 1.0  # of a covariate: by record, or records x traits
    traits: Array | bool = True  # those that it is for

    @property
    def is_covariate(self) -> bool:
        return np.ndim(self.value) > 0

    @property
    def is_nested(self) -> bool:
        return self.is_covariate and self.n_levels > 1

    def is_for(self, trait: int) -> bool:
        return bool(self.traits if np.isscalar(self.traits) else np.asarray(self.traits)[trait])

    def by_trait(self, n_traits: int) -> Array:
        """The values, as records x traits."""
        n = len(self.level)
        values = np.reshape(self.value, (n, -1) if self.is_covariate else ())
        if not np.all(self.traits):
            values = values * self.traits
        return np.broadcast_to(values, (n, n_traits))

    def with_records(self, kept: Array) -> "FixedEffect":
        value = np.asarray(self.value)[kept] if self.is_covariate else self.value
        return replace(self, level=self.level[kept], value=value)


class Share(NamedTuple):
    """How a column of the data enters a random effect."""

    column: int  # of the effect. In "sire + 0.5*mgs", both have the same
    weight: float = 1.0


@dataclass(frozen=True)
class RandomEffect:
    """A level has a *coefficient* for each of the effect's columns, regressors and traits."""

    name: str  # no two effects of a model have the same
    level: Array  # a row for each share, and a column a record; -1 for none
    relationship: Relationship
    covariance: Array  # G0, among a level's coefficients
    regressors: Array | None = None  # records x regressors
    shared: tuple[Share, ...] = ()  # by default, each row of `level` is a column of its own
    wanted: Wanted = Wanted()  # noqa: RUF009 (it cannot be changed)
    basis: Array | None = None  # from a level's unknowns to the user's coefficients, if they differ

    @property
    def width(self) -> int:
        return len(self.covariance)

    @property
    def n_levels(self) -> int:
        return self.relationship.n_levels

    @property
    def shares(self) -> tuple[Share, ...]:
        return self.shared or tuple(Share(k) for k in range(len(self.level)))

    @property
    def n_columns(self) -> int:
        return self.shares[-1].column + 1

    @property
    def is_plain(self) -> bool:
        """Whether a record has one level at most, with a weight of 1."""
        return self.shares == (Share(0),)

    @property
    def coefficients(self) -> Array:
        """The user's, as functions of a level's unknowns."""
        return np.eye(self.width) if self.basis is None else self.basis

    @property
    def precision(self) -> Array:
        """The inverse of G0, with zeros where a variance is zero."""
        return kronecker_precision(np.ones(1), self.covariance).toarray()

    @property
    def pedigree(self) -> Additive:
        """Its relationship, where that is known to come from a pedigree."""
        assert isinstance(self.relationship, Additive)
        return self.relationship

    def incidence(self, column: int) -> sparse.csr_array:
        """Records x levels: the weights in one of its columns."""
        matrix = sparse.csr_array((self.level.shape[1], self.n_levels))
        for level, share in zip(self.level, self.shares, strict=True):
            if share.column == column and self.n_levels:
                matrix += selection(level.clip(0), self.n_levels, share.weight * (level >= 0))
        return matrix

    def with_records(self, kept: Array) -> "RandomEffect":
        regressors = None if self.regressors is None else self.regressors[kept]
        return replace(self, level=self.level[:, kept], regressors=regressors)


class Categories(NamedTuple):
    """Of the one trait that has them. Its effects and covariances are those of its liability."""

    trait: int
    values: Array  # rising


@dataclass(frozen=True)
class AnimalModel:
    observed: Array  # records x traits; NaN is missing
    weight: Array  # by record, or records x traits
    residual: Array  # one matrix, or one for each class
    fixed: list[FixedEffect]  # the classes, from the largest; the nested covariates; the others
    random: list[RandomEffect]
    residual_class: Array | None = None
    residual_wanted: Wanted = Wanted()  # noqa: RUF009 (it cannot be changed)
    j: Array | None = None  # of each genetic level, if the last fixed effect is single-step's J
    categories: Categories | None = None
    added_variance: Array | None = None  # to the residual one, as records x traits

    @property
    def n_traits(self) -> int:
        return self.residual.shape[-1]

    @property
    def genetic(self) -> RandomEffect | None:
        return next((effect for effect in self.random if effect.name == GENETIC), None)

    @property
    def stated_fixed(self) -> list[FixedEffect]:
        """Without J."""
        return self.fixed if self.j is None else self.fixed[:-1]

    @property
    def residuals(self) -> Array:
        """A matrix for each class."""
        return self.residual.reshape(-1, self.n_traits, self.n_traits)

    @property
    def covariances(self) -> list[Array]:
        """The residual one of each class, and then those of the random effects."""
        return [*self.residuals, *(effect.covariance for effect in self.random)]

    @cached_property
    def starts(self) -> Array:
        """Each effect's first equation, and then their number."""
        fixed = [effect.n_levels * self.n_traits for effect in self.fixed]
        random = [effect.relationship.size * effect.width for effect in self.random]
        return np.cumsum([0, *fixed, *random])

    @property
    def n_fixed(self) -> int:
        return int(self.starts[len(self.fixed)])

    @property
    def n_equations(self) -> int:
        return int(self.starts[-1])

    def span(self, effect: RandomEffect) -> slice:
        """Its equations."""
        k = len(self.fixed) + [each.name for each in self.random].index(effect.name)
        return slice(int(self.starts[k]), int(self.starts[k + 1]))

    def by_unknown(self, effect: RandomEffect, x: Array) -> Array:
        """A view of its part of x, as unknowns x coefficients. Any columns of x stay last."""
        return x[self.span(effect)].reshape(effect.relationship.size, effect.width, *x.shape[1:])

    def by_level(self, effect: RandomEffect, x: Array) -> Array:
        """The same as levels x coefficients, which need not be a view."""
        unknowns, loadings = self.by_unknown(effect, x), effect.relationship.loadings
        if loadings is None:
            return unknowns
        levels = loadings @ unknowns.reshape(len(unknowns), -1)
        return np.asarray(levels).reshape(-1, *unknowns.shape[1:])

    def effect(self, name: str) -> RandomEffect:
        return next(each for each in self.random if each.name == name)

    def with_effect(self, effect: RandomEffect) -> "AnimalModel":
        """In the place of the one of its name."""
        return replace(self, random=[effect if e.name == effect.name else e for e in self.random])

    def with_records(self, kept: Array) -> "AnimalModel":
        return replace(
            self,
            observed=self.observed[kept],
            weight=self.weight[kept],
            fixed=[effect.with_records(kept) for effect in self.fixed],
            random=[effect.with_records(kept) for effect in self.random],
            residual_class=None if self.residual_class is None else self.residual_class[kept],
            added_variance=None if self.added_variance is None else self.added_variance[kept],
        )


def with_covariances(model: AnimalModel, matrices: list[Array]) -> AnimalModel:
    """In the order of `AnimalModel.covariances`."""
    n = len(model.residuals)
    pairs = zip(model.random, matrices[n:], strict=True)
    random = [replace(effect, covariance=matrix) for effect, matrix in pairs]
    return replace(model, residual=np.reshape(matrices[:n], model.residual.shape), random=random)


def genetic_of(model: AnimalModel) -> RandomEffect:
    """For a model that is known to have a genetic effect."""
    assert model.genetic is not None
    return model.genetic


def has_any(observed: Array, traits: Array | bool) -> Array:
    """For each record, whether it has any of these traits."""
    return np.asarray((~np.isnan(observed) & traits).any(axis=1))
