"""The direct solvers that users can install, each with the modes that may be its fastest.

A peer gets its triangle and its indices as it likes them before the clock starts. `order` begins a
new analysis, and `factor` may then be called again and again. A matrix in single precision is
factored in single.
"""

from collections.abc import Mapping
from importlib import metadata
from importlib.util import find_spec
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ordering.kernel import Array


class Peer:
    module: ClassVar[str]
    packages: ClassVar[tuple[str, ...]]
    modes: ClassVar[Mapping[str, Any]]  # by a name that a reader can follow
    orders_apart = True

    def __init__(self, matrix: sparse.csr_array, mode: str, traits: int = 1) -> None:
        """An animal's `traits` equations stand together."""
        self._mode, self._traits = self.modes[mode], traits
        self._upper = sparse.triu(matrix, format="csr")
        self._prepare()

    @classmethod
    def is_installed(cls) -> bool:
        return find_spec(cls.module) is not None

    @classmethod
    def has_single(cls) -> bool:
        return True

    @classmethod
    def versions(cls) -> str:
        return ", ".join(f"{each} {metadata.version(each)}" for each in cls.packages)

    def _prepare(self) -> None:
        raise NotImplementedError

    def order(self) -> None:
        """It does nothing unless the peer `orders_apart` from its factorisation."""

    def factor(self) -> None:
        raise NotImplementedError

    def solve(self, b: Array) -> Array:
        raise NotImplementedError


class Cholmod(Peer):
    """scikit-sparse has another interface from 0.5 on, which also brings single precision."""

    module, packages = "sksparse", ("scikit-sparse",)
    modes: ClassVar = {
        "supernodal, AMD": ("supernodal", "amd"),
        "supernodal, METIS": ("supernodal", "metis"),
        "simplicial, AMD": ("simplicial", "amd"),
        "simplicial, METIS": ("simplicial", "metis"),
    }

    @classmethod
    def has_single(cls) -> bool:
        return not metadata.version("scikit-sparse").startswith("0.4")

    def _prepare(self) -> None:
        from sksparse import cholmod

        self._library, self._old, self._wide = cholmod, not self.has_single(), self._upper.nnz > 4e6
        self._lower = lower = (sparse.csc_matrix if self._old else sparse.csc_array)(self._upper.T)
        index = np.int64 if self._wide else np.int32
        lower.indices, lower.indptr = lower.indices.astype(index), lower.indptr.astype(index)

    def order(self) -> None:
        kind, method = self._mode
        if self._old:
            self._factor = self._library.analyze(self._lower, kind, method, self._wide)
        else:
            options = {"lower": True, "order": method, "supernodal_mode": kind}
            self._factor = self._library.CholeskyFactor(self._lower, **options)

    def factor(self) -> None:
        (self._factor.cholesky_inplace if self._old else self._factor.factorize)(self._lower)

    def solve(self, b: Array) -> Array:
        return self._factor.solve_A(b) if self._old else self._factor.solve(b)


class Pardiso(Peer):
    """pypardiso has no public call for a single phase. The parameters count from 1, as in MKL."""

    module, packages = "pypardiso", ("pypardiso", "mkl")
    modes: ClassVar = {
        "METIS": {2: 3},
        "METIS, two levels": {2: 3, 24: 1},
        "minimum degree": {2: 0},
    }

    def _prepare(self) -> None:
        import pypardiso

        self._solver = pypardiso.PyPardisoSolver(mtype=2)
        self._zeros = np.zeros(self._upper.shape[0], self._upper.dtype)
        own_choices = {1: 1, 28: self._upper.dtype == np.float32}
        for number, value in (own_choices | self._mode).items():
            self._solver.set_iparm(number, value)

    def _run(self, phase: int, b: Array) -> Array:
        self._solver.set_phase(phase)
        return self._solver._call_pardiso(self._upper, b)

    def order(self) -> None:
        self._run(11, self._zeros)

    def factor(self) -> None:
        self._run(22, self._zeros)

    def solve(self, b: Array) -> Array:
        return self._run(33, b)


class Mumps(Peer):
    """Positive definite mode, which python-mumps offers only through its lower layer."""

    module, packages = "mumps", ("python-mumps",)
    modes: ClassVar = {"AMF": "amf", "QAMD": "qamd", "SCOTCH": "scotch"}

    def _prepare(self) -> None:
        import mumps

        self._context = context = mumps.Context()
        context.dtype = "s" if self._upper.dtype == np.float32 else "d"
        context.mumps_instance = getattr(mumps._mumps, f"{context.dtype}mumps")(False, 1)
        context.set_matrix(self._upper, symmetric=True)
        if self._traits > 1:
            context.mumps_instance.icntl[15] = -self._traits  # it orders the animals' graph

    def order(self) -> None:
        self._context.analyze(ordering=self._mode)

    def factor(self) -> None:
        self._context.factor(reuse_analysis=True, pivot_tol=0)

    def solve(self, b: Array) -> Array:
        return self._context.solve(b)

    def selected_inverse(self) -> sparse.csr_array:
        """In the upper triangle."""
        instance, inverse = self._context.mumps_instance, self._upper.copy()
        wanted = inverse.indptr + 1, inverse.indices + 1, inverse.data
        instance.set_sparse_rhs(*wanted)
        instance.icntl[30], instance.icntl[27], instance.job = 1, 256, 3
        self._context.call()
        return inverse


class SuperLU(Peer):
    """Symmetric mode without pivoting. It cannot reuse an analysis."""

    module, packages = "scipy", ("scipy",)
    modes: ClassVar = {"MMD": "MMD_AT_PLUS_A"}
    orders_apart = False

    def _prepare(self) -> None:
        self._whole = sparse.csc_array(self._upper + sparse.triu(self._upper, 1).T)

    def factor(self) -> None:
        options = {"SymmetricMode": True}
        self._factor = splu(self._whole, self._mode, diag_pivot_thresh=0, options=options)

    def solve(self, b: Array) -> Array:
        return self._factor.solve(b)


PEERS: dict[str, type[Peer]] = {
    "CHOLMOD": Cholmod,
    "PARDISO": Pardiso,
    "MUMPS": Mumps,
    "SuperLU": SuperLU,
}


def installed() -> list[str]:
    return [name for name, peer in PEERS.items() if peer.is_installed()]
