"""`mace.genotype_operator`: a genotype file as a matrix to multiply by."""

import numpy as np
import polars as pl
from scipy.sparse.linalg import LinearOperator

from mace.errors import InputError
from mace.files.genotypes.calls import CODINGS
from mace.files.genotypes.reading import read_genotypes
from mace.files.sources import Source
from mace.genotypes.matrix import Genotypes
from ordering.kernel import Array


class GenotypeOperator(LinearOperator):
    """The result of `genotype_operator`: a SciPy `LinearOperator` of animals x SNPs.

    Attributes
    ----------
    animals, snps : polars.Series
        The names of its rows and of its columns, in the order of the file.
    frequencies : numpy.ndarray
        Each SNP's frequency of the counted allele, among the animals that have a call.
    """

    def __init__(
        self, genotypes: Genotypes, animals: pl.Series, snps: pl.Series, precision: float
    ) -> None:
        super().__init__(np.float64, (len(animals), len(snps)))
        self.animals, self.snps, self.frequencies = animals, snps, genotypes.frequency.copy()
        self._genotypes, self._precision = genotypes, precision

    def _matmat(self, x: Array) -> Array:
        if np.iscomplexobj(x):
            return self._matmat(x.real) + 1j * self._matmat(x.imag)
        return self._genotypes.times(np.asarray(x, dtype=float), self._precision)

    def _rmatmat(self, x: Array) -> Array:
        if np.iscomplexobj(x):
            return self._rmatmat(x.real) + 1j * self._rmatmat(x.imag)
        return self._genotypes.transposed_times(np.asarray(x, dtype=float), self._precision)

    def _rmatvec(self, x: Array) -> Array:
        return self._rmatmat(x.reshape(-1, 1))


def genotype_operator(
    path: Source, *, precision: float = 0.0, coding: str | None = None
) -> GenotypeOperator:
    """Read genotypes, and make an operator that multiplies by their centred matrix Z.

    An entry of Z is an animal's count of an allele, less twice that allele's frequency. A missing
    call is 0. The calls stay packed at two bits each, and the products use every core.

    Parameters
    ----------
    path : path or frame
        Genotypes in any layout that a model file can name.
    precision : float, default 0
        The relative error to which each column may be rounded before it is multiplied. The
        product is then exact. The default is that of double precision. With 1e-8 a product takes
        about half as long, and with 1e-4 one of several columns takes about a third.
    coding : {"0/1/2", "-1/0/1", "dosage"}, optional
        How the calls are written, where the file leaves a doubt.

    Returns
    -------
    GenotypeOperator
        ``z @ a`` takes a row for each SNP, and ``z.T @ v`` one for each animal.

    Raises
    ------
    InputError
        If the input cannot be used.

    Examples
    --------
    >>> import mace
    >>> import polars as pl
    >>> calls = pl.DataFrame({"animal": ["a", "b"], "x": [0, 2], "y": [1, 2], "z": [1, 0]})
    >>> z = mace.genotype_operator(calls)
    >>> (z @ [1.0, 4.0, 0.0]).round(9).tolist()
    [-3.0, 3.0]
    """
    if not 0 <= precision < 1:
        raise InputError(f"the precision must lie from 0 to under 1, not {precision}")
    if coding not in (None, *CODINGS):
        raise InputError(f"coding must be {' or '.join(map(repr, CODINGS))}, not {coding!r}")
    file = read_genotypes(path, coding)
    animals = file.ids.ids("animal", required=True)
    return GenotypeOperator(file.genotypes(np.arange(len(animals))), animals, file.snps, precision)
