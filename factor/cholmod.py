"""The CHOLMOD engine, through either series of scikit-sparse (0.4 and 0.5)."""

import re
import warnings
from typing import Any

import numpy as np
from scipy import sparse

from factor import rank
from factor.errors import NotPositiveDefiniteError, TooLargeError
from factor.memory import FACTOR_ADVICE, available_memory, require_memory
from factor.scaled import Scaled
from ordering.kernel import Array
from ordering.tree import EliminationTree

_SHIFT = 10 * rank.TOLERANCE


def require_cholmod() -> Any:
    """The module `sksparse.cholmod`, or an `ImportError` that says how to get it."""
    try:
        from sksparse import cholmod
    except ImportError as error:
        raise ImportError(
            f"the CHOLMOD engine needs scikit-sparse ({error}): run `make cholmod`, "
            "or use the engine 'builtin'"
        ) from None
    return cholmod


def has_cholmod() -> bool:
    try:
        require_cholmod()
    except ImportError:
        return False
    return True


class Library:
    """CHOLMOD's supernodal LL' of a lower triangle, with one interface for both series.

    `ordering` is "natural" or "default". The simplicial mode would pass an indefinite matrix in
    silence. Series 0.5 turns a finished factor into that mode, so factorise only once.
    """

    def __init__(self, lower: sparse.csc_array, ordering: str, *, wide: bool) -> None:
        self._cholmod, self._index = require_cholmod(), np.int64 if wide else np.int32
        self._old = hasattr(self._cholmod, "analyze")
        if self._old:
            self._factor = self._cholmod.analyze(
                self._convert(lower), mode="supernodal", ordering_method=ordering, use_long=wide
            )
        else:
            self._factor = self._cholmod.CholeskyFactor(
                self._convert(lower), lower=True, order=ordering, supernodal_mode="supernodal"
            )

    def _convert(self, lower: sparse.csc_array) -> Any:
        converted = (sparse.csc_matrix if self._old else sparse.csc_array)(lower)
        converted.indices = lower.indices.astype(self._index, copy=False)
        converted.indptr = lower.indptr.astype(self._index, copy=False)
        return converted

    def factorise(self, lower: sparse.csc_array, shift: float = 0.0) -> int:
        """Return the column without a positive pivot, or -1."""
        method = self._factor.cholesky_inplace if self._old else self._factor.factorize
        try:
            method(self._convert(lower), beta=shift)
        except self._cholmod.CholmodNotPositiveDefiniteError as error:
            return int(error.column if self._old else re.findall(r"column (\d+)", str(error))[0])
        return -1

    def solve(self, b: Array, system: str) -> Array:
        """Solve with "A", "L" or "Lt"."""
        if not self._old:
            with warnings.catch_warnings():  # `factor.rank` judges what is singular
                warnings.simplefilter("ignore", self._cholmod.CholmodWarning)
                return self._factor.solve(np.asfortranarray(b), system=system)
        if system == "A":
            return self._factor.solve_A(b)
        return getattr(self._factor, f"solve_{system}")(b, use_LDLt_decomposition=False)

    def logdet(self) -> float:
        return float(self._factor.logdet())


class Cholmod:
    """LL' of a matrix with a diagonal near 1, on our own ordering.

    CHOLMOD cannot pass a zero pivot. A singular matrix is factored once with a tiny shift, which
    shows the dependent equations, and again with those replaced by rows of the identity.
    """

    def __init__(self, tree: EliminationTree) -> None:
        # CHOLMOD stores each diagonal block as a square, and needs one update matrix beside them.
        longest = int(tree.counts.max())
        entries = int(1.1 * tree.counts.sum()) + longest**2 // 2
        self._wide = entries > 2**30
        indexed = not hasattr(require_cholmod(), "analyze")  # 0.5 keeps a row for each entry
        self.nbytes = (8 + indexed * (8 if self._wide else 4)) * entries
        require_memory(self.nbytes + 2 * longest**2, "CHOLMOD's factor", FACTOR_ADVICE)
        self.permutation = tree.permutation
        self.dependent = np.zeros(len(tree.counts), dtype=bool)  # by position in the permutation

    def factorise(self, scaled: Scaled, *, definite: bool = False) -> None:
        """A matrix that is declared `definite` keeps every positive pivot."""
        lower = sparse.tril(scaled.matrix[self.permutation][:, self.permutation], format="csc")
        try:
            self._factorise(lower, definite)
        except require_cholmod().CholmodOutOfMemoryError:
            message = f"CHOLMOD ran out of memory: {FACTOR_ADVICE}"
            raise TooLargeError(message, self.nbytes, available_memory()) from None

    def _factorise(self, lower: sparse.csc_array, definite: bool) -> None:
        self.dependent[:] = False
        self._library = Library(lower, "natural", wide=self._wide)
        if definite:
            self._require_definite(lower, 0.0)
            return
        if self._library.factorise(lower) < 0 and self._quotients(8).min() > rank.TOLERANCE:
            return
        self._library = Library(lower, "natural", wide=self._wide)
        self._require_definite(lower, _SHIFT)
        self.dependent = self._quotients(32) < 5 * _SHIFT
        kept = sparse.diags_array(1.0 * ~self.dependent)
        pinned = sparse.csc_array(kept @ lower @ kept + sparse.diags_array(1.0 * self.dependent))
        pinned.sort_indices()
        self._library = Library(pinned, "natural", wide=self._wide)
        self._require_definite(pinned, 0.0)

    def _require_definite(self, lower: sparse.csc_array, shift: float) -> None:
        if (column := self._library.factorise(lower, shift)) >= 0:
            raise NotPositiveDefiniteError(self.permutation[column])

    def _quotients(self, count: int) -> Array:
        solved = self.forward(rank.probes(len(self.permutation), count))
        return 1 / np.square(solved).sum(axis=1)

    @property
    def n_dependent(self) -> int:
        return int(np.count_nonzero(self.dependent))

    def solve(self, b: Array, scale: Array) -> Array:
        """diag(scale) (LL')^-1 diag(scale) b, for columns in the matrix's own order."""
        y, x = self.forward((b * scale[:, None])[self.permutation]), np.empty(b.shape)
        y[self.dependent] = 0
        x[self.permutation] = self.backward(y)
        return x * scale[:, None]

    def forward(self, x: Array) -> Array:
        return self._library.solve(x, "L")

    def backward(self, x: Array) -> Array:
        return self._library.solve(x, "Lt")

    def logdet(self) -> float:
        return self._library.logdet()
