"""Random regressors in a form whose equations are well conditioned, whatever their origin and unit.

An intercept and a slope on a date have a correlation of -1 to nine digits, and their equations
lose the curve in rounding. With the regressors Z = QR, the coefficients Ru on Q are the same model,
and have the covariance RGR'. The *basis* B is R^-1, which leads back to the user's coefficients.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from mace.mixed.bases import covariance_on, least_eigenvalue
from mace.national.model import AnimalModel, RandomEffect
from ordering.kernel import Array

_ILL_CONDITIONED = 1e-4  # an eigenvalue of correlations, below which a basis is worth a try
_DEPENDENT = 1e-13  # the share of a regressor that the earlier ones leave


def orthonormal_basis(effect: RandomEffect, t: int) -> Array | None:
    """For all of a level's coefficients. None if it would change the model, or is not needed."""
    if effect.regressors is None:
        return None
    n, k = effect.regressors.shape
    varies = (effect.covariance.diagonal() > 0).reshape(-1, k, t)
    triangle = np.asarray(np.linalg.qr(effect.regressors / np.sqrt(n), mode="r"))
    sizes = np.linalg.norm(triangle, axis=0)
    if n < k or (abs(triangle.diagonal()) <= _DEPENDENT * sizes).any():
        return None
    # The first columns of Q span the first regressors, so a trait may lack the last ones.
    if (varies[:, 1:] > varies[:, :-1]).any():
        return None
    is_far = (triangle.diagonal() ** 2 < _ILL_CONDITIONED * sizes**2).any()
    if (varies != varies[:, :1]).any() and not is_far:
        return None
    inverse = linalg.solve_triangular(triangle * np.sign(triangle.diagonal())[:, None], np.eye(k))
    return np.kron(np.eye(len(varies)), np.kron(inverse, np.eye(t)))


def on_basis(regressors: Array, basis: Array | None, t: int) -> Array:
    """Of one record, or of each."""
    end = t * regressors.shape[-1]
    return regressors if basis is None else regressors @ basis[:end:t, :end:t]


def with_basis(effect: RandomEffect, basis: Array | None, t: int) -> RandomEffect:
    """Its covariance is left as it is."""
    if effect.regressors is None:
        return effect
    return replace(effect, regressors=on_basis(effect.regressors, basis, t), basis=basis)


def conditioned(effect: RandomEffect, t: int, exact: Array | None = None) -> RandomEffect:
    """On its orthonormal basis, where that helps. `exact` is its covariance there, if known."""
    if effect.regressors is None:
        return effect
    least = least_eigenvalue(effect.covariance)
    if least > _ILL_CONDITIONED or (basis := orthonormal_basis(effect, t)) is None:
        return effect
    covariance = covariance_on(basis, effect.covariance) if exact is None else exact
    if least_eigenvalue(covariance) <= least:
        return effect
    return replace(with_basis(effect, basis, t), covariance=covariance)


def well_conditioned(model: AnimalModel, exact: Sequence[Array | None] = ()) -> AnimalModel:
    """`exact` goes by random effect."""
    pairs = zip(model.random, exact or [None] * len(model.random), strict=True)
    return replace(model, random=[conditioned(e, model.n_traits, known) for e, known in pairs])
