"""A near inverse of one effect's own equations, where a coupling makes them ill conditioned.

The block is about N x X + K^-1 x G0^-1, with N the levels' counts of records and X what a record
tells of a level's coefficients. The columns t of T, with T'G0^-1 T = I and T'XT diagonal, all but
part it into one system for each t. Those are solved exactly.
"""

import numpy as np
from scipy import linalg, sparse

from factor import cholesky
from factor.dense import invert_in_place
from factor.memory import require_memory
from mace.mixed.coupling import dense_times
from mace.mixed.equations import MixedEquations, Term, crossed, selection
from ordering.kernel import Array


class CoupledBlock:
    def __init__(self, equations: MixedEquations, name: str) -> None:
        coupled = equations.terms[name]
        assert coupled.coupling is not None
        self.span = equations.ill_conditioned[name]
        self._width = coupled.widest
        self._size = (self.span.stop - self.span.start) // self._width
        terms = [
            Term(term.design[:, self.span], term.precision, term.observed)
            for term in equations.independent
        ]
        self._directions = self._parting_directions(terms, coupled.first_block)
        members, coupling = coupled.coupling.members, coupled.coupling.matrix()
        if isinstance(coupling, np.ndarray):
            require_memory(
                8 * (len(self._directions) + 3) * self._size**2,
                f"iterating on {self._size:,} closely related levels",
                "use fewer levels or traits",
            )
        self._inverses = [
            _inverse(self._information(terms, direction), members, coupling)
            for direction in self._directions
        ]

    def solve(self, residual: Array) -> Array:
        """For the block's rows of a vector or of a batch."""
        by_unknown = residual.reshape(self._size, self._width, -1)
        x = np.zeros(by_unknown.shape)
        for direction, inverse in zip(self._directions, self._inverses, strict=True):
            solved = inverse.times(direction @ by_unknown)
            x += direction[:, None] * solved[:, None]
        return x.reshape(residual.shape)

    def level_blocks(self, loadings: sparse.csr_array | None) -> Array:
        """The diagonal blocks of SMS', with M this inverse and S the levels' loadings."""
        variances = np.array([inverse.variances(loadings) for inverse in self._inverses])
        return np.einsum("ki,kr,ks->irs", variances, self._directions, self._directions)

    def _along(self, term: Term, direction: Array) -> sparse.csr_array:
        return term.design @ sparse.kron(sparse.eye_array(self._size), direction[:, None], "csr")

    def _information(self, terms: list[Term], direction: Array) -> sparse.csr_array:
        designs = [self._along(term, direction) for term in terms]
        return sum(crossed(e, term.precision @ e) for e, term in zip(designs, terms, strict=True))

    def _parting_directions(self, terms: list[Term], precision: Array) -> Array:
        """The rows of T'. A coefficient without variance has no part in them."""
        units = np.eye(self._width)[precision.diagonal() > 0]
        information = np.zeros((len(units), len(units)))
        for term in terms:
            designs = [self._along(term, unit) for unit in units]
            weighted = [term.precision @ each for each in designs]
            information += [[left.multiply(right).sum() for right in weighted] for left in designs]
        return np.asarray(linalg.eigh(information, units @ precision @ units.T)[1].T @ units)


class _DenseInverse:
    def __init__(self, matrix: Array) -> None:
        self._inverse = invert_in_place(matrix)

    def times(self, x: Array) -> Array:
        return dense_times(self._inverse, x)

    def variances(self, loadings: sparse.csr_array | None) -> Array:
        if loadings is None:
            return self._inverse.diagonal()
        rows = loadings.toarray()
        return np.asarray(np.einsum("ij,ij->i", rows @ self._inverse, rows))


class _SparseInverse:
    def __init__(self, matrix: sparse.csr_array) -> None:
        self._factor = cholesky(matrix, precision="double")

    def times(self, x: Array) -> Array:
        return self._factor.solve(x)

    def variances(self, loadings: sparse.csr_array | None) -> Array:
        assert loadings is None
        return np.asarray(self._factor.selected_inverse().diagonal())


def _inverse(
    information: sparse.csr_array, members: Array, coupling: Array | sparse.csr_array
) -> _DenseInverse | _SparseInverse:
    if isinstance(coupling, np.ndarray):
        matrix = information.toarray(order="C")
        matrix[np.ix_(members, members)] += coupling
        return _DenseInverse(matrix)
    chosen = selection(members, information.shape[0])
    return _SparseInverse(information + chosen.T @ coupling @ chosen)


def coupled_blocks(equations: MixedEquations) -> dict[str, CoupledBlock]:
    return {name: CoupledBlock(equations, name) for name in equations.ill_conditioned}
