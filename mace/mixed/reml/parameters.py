"""The covariance matrices as one vector of parameters, and the values that those may take.

Parameters are in units of the typical variances. In these, a free matrix is S = RR' for some *root*
R, lifted by two small floors that keep the equations regular where S is singular.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy import linalg

from factor.memory import require_memory
from mace.options.reml import Structure
from ordering.kernel import Array

_BYTES_A_PAIR = 200  # of parameters, in the information and the steps


class Covariance(NamedTuple):
    """A matrix of the model. A coefficient with a typical variance of 0 is left out.

    A tied one is diagonal, and keeps its starting ratios to the variances of the first matrix.
    """

    start: Array
    typical: Array  # variances of the right order, from the records
    structure: Structure | Literal["factors", "tied"]
    factors: int = 0
    basis: Array | None = None  # B, where the terms have S and the user has BSB'


class Floors(NamedTuple):
    variance: float  # added to each variance
    correlation: float  # this share of each variance is added too
    raised: Array | float = 1.0  # by parameter: a multiple of the first


@dataclass(frozen=True)
class FreeMatrix:
    number: int  # among the model's matrices
    structure: str
    factors: int
    used: Array  # its coefficients that vary
    rows: Array  # of each parameter, among the used
    columns: Array
    own: slice  # among all parameters

    def square(self, entries: Array) -> Array:
        """From its own parameters."""
        matrix = np.zeros((len(self.used),) * 2)
        matrix[self.rows, self.columns] = matrix[self.columns, self.rows] = entries
        return matrix

    def nearest_root(self, matrix: Array) -> Array:
        if self.structure == "diagonal":
            return np.diag(np.sqrt(np.maximum(matrix.diagonal(), 0)))
        sd = np.sqrt(np.maximum(matrix.diagonal(), 1e-100))[:, None]
        values, vectors = np.linalg.eigh(np.clip(matrix / sd / sd.T, -1, 1))
        values, vectors = np.maximum(values[::-1], 0), sd * vectors[:, ::-1]
        if self.structure == "unstructured":
            return vectors * np.sqrt(values)
        # Principal components, less the mean of the others, which is the specific part.
        k = self.factors
        loadings = vectors[:, :k] * np.sqrt(np.maximum(values[:k] - values[k:].mean(), 0))
        specific = np.maximum(matrix.diagonal() - (loadings**2).sum(axis=1), 0)
        return np.hstack([loadings, np.diag(np.sqrt(specific))])

    def random_root(self, rng: np.random.Generator) -> Array:
        n = len(self.used)
        loadings = rng.standard_normal((n, self.factors or 1))
        sd = np.exp(rng.uniform(-1.5, 0.5, n))
        return self.nearest_root((loadings @ loadings.T + np.eye(n) / 2) * np.outer(sd, sd))

    def chart(self, root: Array) -> tuple[Array, Array, Array]:
        """U and T, such that UT is a root of the same matrix; and the entries of T that may change.

        On its eigenvectors, a triangle can reach a singular matrix by columns that become 0.
        """
        unit = np.eye(len(root))
        if self.structure == "unstructured":
            vectors, values, _ = np.linalg.svd(root)
            return vectors, np.diag(values), np.tri(len(root), dtype=bool)
        return unit, root, np.hstack([np.ones((len(root), self.factors)), unit]) > 0


class Parameters:
    """The matrices lie along one diagonal. An entry is `fixed` + `multiple` x its `parameter`."""

    def __init__(self, covariances: list[Covariance]) -> None:
        self.covariances, self.free = covariances, list[FreeMatrix]()
        self.first = np.cumsum([0, *(len(each.start) for each in covariances)])
        self.fixed, self.multiple = np.zeros((2, self.first[-1], self.first[-1]))
        self.parameter, self.count = np.full(self.fixed.shape, -1, np.int32), 0
        for number, each in enumerate(covariances):
            if each.structure == "held":
                self.fixed[self._place(number)] = each.start
            elif each.structure == "tied":
                own, other = self._place(number), self._place(0)
                ratios = each.start.diagonal() / covariances[0].start.diagonal()
                self.parameter[own] = np.diag(self.parameter[other].diagonal() + 1) - 1
                self.multiple[own] = np.diag(self.multiple[other].diagonal() * ratios)
            else:
                self._add_free(number, each)
        require_memory(
            _BYTES_A_PAIR * self.count**2,
            f"REML on {self.count:,} variances and covariances",
            "use fewer countries, traits or residual classes",
        )
        # For each parameter, the two that are its variances.
        self.variances = np.zeros((2, self.count), dtype=int)
        for free in self.free:
            diagonal = free.own.start + np.flatnonzero(free.rows == free.columns)
            self.variances[:, free.own] = diagonal[free.rows], diagonal[free.columns]
        self.is_variance: Array = self.variances[0] == self.variances[1]
        self.typical = 1.0 * self.is_variance

    def _place(self, number: int) -> tuple[slice, slice]:
        own = slice(*self.first[number : number + 2])
        return own, own

    def _add_free(self, number: int, covariance: Covariance) -> None:
        used = np.flatnonzero(covariance.typical)
        is_diagonal = covariance.structure == "diagonal"
        rows, columns = np.nonzero((np.eye if is_diagonal else np.tri)(len(used)))
        own = slice(self.count, self.count + len(rows))
        self.free.append(
            FreeMatrix(number, covariance.structure, covariance.factors, used, rows, columns, own)
        )
        sd, place = np.sqrt(covariance.typical[used]), self.first[number] + used
        for pair in ((place[rows], place[columns]), (place[columns], place[rows])):
            self.parameter[pair] = np.arange(own.start, own.stop)
            self.multiple[pair] = sd[rows] * sd[columns]
        self.count = own.stop

    def matrices(self, values: Array) -> list[Array]:
        """As the user knows them."""
        padded, matrices = np.append(values, 0), []
        for number, each in enumerate(self.covariances):
            own = self._place(number)
            matrix = self.fixed[own] + self.multiple[own] * padded[self.parameter[own]]
            matrix = matrix if each.basis is None else each.basis @ matrix @ each.basis.T
            matrices.append((matrix + matrix.T) / 2)
        return matrices

    def start_of(self, free: FreeMatrix) -> Array:
        covariance = self.covariances[free.number]
        start, sd = covariance.start, np.sqrt(covariance.typical[free.used])
        if covariance.basis is not None:
            start = linalg.solve(covariance.basis, linalg.solve(covariance.basis, start).T)
        return start[np.ix_(free.used, free.used)] / np.outer(sd, sd)

    def lifted(self, entries: Array, floors: Floors) -> Array:
        """From the entries of each S to the parameters."""
        return entries + self.is_variance * (
            floors.correlation * entries + floors.variance * floors.raised
        )

    def lowered(self, values: Array, floors: Floors) -> Array:
        on_diagonal = (values - floors.variance * floors.raised) / (1 + floors.correlation)
        return np.where(self.is_variance, on_diagonal, values)

    def entries(self, roots: list[Array]) -> Array:
        """Of each S."""
        pairs = zip(self.free, roots, strict=True)
        return np.concatenate([[], *((r @ r.T)[free.rows, free.columns] for free, r in pairs)])

    def units(self, values: Array) -> Array:
        """What counts as a large change in each parameter."""
        return np.asarray(np.sqrt(np.maximum(values[self.variances], 1).prod(axis=0)))
