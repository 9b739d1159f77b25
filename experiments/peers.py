"""The direct solvers that users can install, each with the modes that may be its fastest.

A peer gets its triangle and its indices as it likes them before the clock starts. `order` begins a
new analysis, and `factor` may then be called again and again. A matrix in single precision is
factored in single.
"""

import ctypes
from collections.abc import Mapping
from importlib import metadata
from importlib.util import find_spec
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ordering.kernel import Array

_INTEGERS = ctypes.POINTER(ctypes.c_int32)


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

    def columns(self, c: sparse.csc_array) -> Any:
        """As `change` takes them."""
        columns, index = type(self._lower)(c), self._lower.indices.dtype
        columns.indices, columns.indptr = c.indices.astype(index), c.indptr.astype(index)
        return columns

    def change(self, c: Any, subtract: bool) -> None:
        if self._old:
            self._factor.update_inplace(c, subtract)
        else:
            (self._factor.downdate if subtract else self._factor.update)(c)


class Pardiso(Peer):
    """The parameters count from 1, as in MKL. Its METIS is the one that runs on all cores.

    pypardiso has no public call for a single phase, and its private one copies all the indices.
    So it only loads the library for us.
    """

    module, packages = "pypardiso", ("pypardiso", "mkl")
    modes: ClassVar = {
        "METIS": {2: 3},
        "METIS, two levels": {2: 3, 24: 1},
        "METIS, two levels, in blocks": {2: 3, 24: 1, 37: -80},
        "minimum degree": {2: 0},
    }

    def _prepare(self) -> None:
        import pypardiso

        self._solver = pypardiso.PyPardisoSolver(mtype=2)
        self._zeros = np.zeros(self._upper.shape[0], self._upper.dtype)
        own_choices = {1: 1, 28: self._upper.dtype == np.float32, 35: 1}  # 35 counts rows from 0
        for number, value in (own_choices | self._mode).items():
            self._solver.set_iparm(number, value)
        arrays = self._upper.data, *sparse.safely_cast_index_arrays(self._upper)[::-1]
        self._matrix = [each.ctypes.data_as(_INTEGERS) for each in (*arrays, self._solver.perm)]

    def _run(self, phase: int, b: Array) -> Array:
        solver, x, error = self._solver, np.empty_like(b, order="F"), ctypes.c_int32(0)
        solver._mkl_pardiso(
            solver.pt.ctypes.data_as(ctypes.POINTER(solver._pt_type[0])),
            *map(ctypes.c_int32, (1, 1, solver.mtype, phase, len(b))),
            *self._matrix,
            ctypes.c_int32(b.size // len(b)),
            solver.iparm.ctypes.data_as(_INTEGERS),
            ctypes.c_int32(0),
            np.asfortranarray(b).ctypes.data_as(_INTEGERS),
            x.ctypes.data_as(_INTEGERS),
            error,
        )
        if error.value:
            raise ArithmeticError(f"PARDISO's error {error.value}")
        return x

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
