"""What the records cannot tell apart when groups are fixed.

With Q the animals' shares of genes from the groups, a change in a country's mean c and groups g
is invisible if c + Qg = 0 on its recorded bulls. A mean, group or proof is estimable if no such
change moves it. Of all solutions the one with the smallest groups is returned, so that the result
does not depend on the reduction, the ordering or the engine.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from mace.international.backsolving import back_solve
from mace.international.equations import Equations
from mace.international.model import Model
from mace.pedigrees.products import gene_shares, passed_down
from ordering.kernel import Array

_ZERO_SINGULAR_VALUE = 1e-7  # about the root of the factor's tolerance
_UNMOVED = 1e-8


@dataclass(frozen=True)
class Estimable:
    means: Array
    groups: Array  # groups x countries
    proofs: Array  # nodes x countries: of mean + merit


def settled_solution(equations: Equations, x: Array) -> tuple[Array, Array, Estimable]:
    """The countries' means and every node's merits, from any solution of the equations."""
    means, merits = x[: equations.model.n_countries].copy(), back_solve(equations, x)
    return means, merits, _settle(equations.model, means, merits)


def _settle(model: Model, means: Array, merits: Array) -> Estimable:
    """Move a solution, in place, to the one with the smallest groups; say what is estimable."""
    lineage, records, n_groups = model.lineage, model.records, model.lineage.n_groups
    if not model.fixed_groups:
        recorded = np.bincount(records.country, minlength=model.n_countries) > 0
        groups = np.ones((n_groups, model.n_countries), dtype=bool)
        return Estimable(recorded, groups, np.broadcast_to(recorded, merits.shape))

    rng = np.random.default_rng(0)
    # Changes in the mean and the groups: the one to make, and two invisible ones at random.
    changes = np.zeros((3, 1 + n_groups, model.n_countries))
    for country, null in enumerate(invisible_changes(model)):
        changes[0, :, country] = -null @ linalg.lstsq(null[1:], merits[:n_groups, country])[0]
        changes[1:, :, country] = rng.standard_normal((2, null.shape[1])) @ null.T

    means += changes[0, 0]
    merits += passed_down(lineage, changes[0, 1:])
    moved = sum(abs(change[0] + passed_down(lineage, change[1:])) for change in changes[1:])
    unmoved = abs(changes[1:]).sum(axis=0) < _UNMOVED
    return Estimable(unmoved[0], unmoved[1:], np.asarray(moved) < _UNMOVED)


def invisible_changes(model: Model) -> Iterator[Array]:
    """For each country, an orthonormal basis of those in its mean and groups."""
    ones = sparse.csr_array(np.ones((len(model.records.node), 1)))
    shares = sparse.hstack([ones, gene_shares(model.lineage, model.records.node)], format="csr")
    for country in range(model.n_countries):
        yield _null_space(shares[model.records.country == country])


def _null_space(design: sparse.csr_array) -> Array:
    """An orthonormal basis. A column of zeros needs no decomposition."""
    norm = sparse.linalg.norm(design, axis=0) if design.shape[0] else np.zeros(design.shape[1])
    used = np.flatnonzero(norm)
    null = np.eye(len(norm))[:, norm == 0]
    if used.size:
        triangle = np.linalg.qr(design[:, used].toarray() / norm[used], mode="r")
        scaled = linalg.null_space(triangle, rcond=_ZERO_SINGULAR_VALUE)
        among_used = np.zeros((len(norm), scaled.shape[1]))
        among_used[used] = np.linalg.qr(scaled / norm[used, None])[0]
        null = np.hstack([null, among_used])
    return null
