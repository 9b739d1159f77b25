"""MACE's estimated covariances as the user's parameters: SDs, heritabilities and correlations."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from mace.errors import listed, warn
from mace.files.parameters import Parameters
from mace.files.parameters_layout import ESTIMATED, SOURCE
from mace.mixed.reml.estimate import Derived, Estimate
from mace.options.correlations import CorrelationOptions
from ordering.kernel import Array

_MOST_NAMES = 8  # in a warning


class Columns(NamedTuple):
    """Something of each parameter: its value, its standard error or its mark."""

    sire_sd: Array
    h2: Array
    residual_variance: Array
    correlations: Array

    @classmethod
    def of(cls, stacked: Array) -> "Columns":
        return cls(stacked[0], stacked[1], stacked[2], stacked[3:])


@dataclass(frozen=True)
class Estimated:
    given: Parameters
    estimate: Estimate
    common_bulls: Array
    options: CorrelationOptions

    @property
    def free_residual(self) -> bool:
        return self.options.residual == "free"

    @cached_property
    def values(self) -> Columns:
        return Columns.of(self._stacked(self.estimate.matrices))

    def in_round(self, entry: dict[str, Any]) -> Columns:
        return Columns.of(self._stacked([np.array(each) for each in entry["matrices"]]))

    @cached_property
    def standard_errors(self) -> Columns:
        return self._of_estimated(self._derived.standard_error, on_diagonal=0.0)

    @cached_property
    def marks(self) -> Columns:
        genetic, residual = self.estimate.marks[:2]
        sire, residual = genetic.diagonal(), residual.diagonal()
        if self.free_residual:
            h2 = np.where(sire == "", residual, sire)
        else:
            h2, residual = np.full(len(sire), "held"), sire
        marks = np.vstack([sire, h2, residual, genetic]).astype(object)
        marks[(marks == "") & ~self._derived.determined] = "confounded"
        marks[marks == ""] = "estimated"
        np.fill_diagonal(marks[3:], "held")
        return Columns.of(marks.astype(str))

    def parameters(self) -> pl.DataFrame:
        return self._table(self.values, is_input=True)

    def tables(self) -> dict[str, pl.DataFrame]:
        tables = {
            "parameters": self.parameters(),
            "standard_errors": self._table(self.standard_errors),
            "marks": self._table(self.marks),
        }
        if self.estimate.method == "sampled":
            shares = self._of_estimated(self._derived.sampling_share, on_diagonal=np.nan)
            tables["sampling_shares"] = self._table(shares)
        return tables

    def by_country(self) -> dict[str, dict[str, float | None]]:
        """For a run's record. A country's correlations are summed up by their range."""
        values, errors, n = self.values, self.standard_errors, len(self.given.countries)
        others = ~np.eye(n, dtype=bool)
        figures = {
            "sire_sd": values.sire_sd,
            "sire_sd_error": errors.sire_sd,
            "h2": values.h2,
            "h2_error": errors.h2,
            "least_correlation": np.fmin.reduce(np.where(others, values.correlations, np.nan)),
            "greatest_correlation": np.fmax.reduce(np.where(others, values.correlations, np.nan)),
            "greatest_error": np.fmax.reduce(np.where(others, errors.correlations, np.nan)),
        }
        rows = pl.DataFrame(figures).fill_nan(None).to_dicts()
        return dict(zip(self.given.countries, rows, strict=True))

    def remarks(self) -> list[str]:
        """What the user must know before trusting the estimates."""
        remarks = []
        if uninformed := self._uninformed():
            remarks.append(
                f"no record informs {uninformed}. Such a value is no "
                "estimate, and stays as near to its start as the others allow: give a start that "
                "you trust, or add proofs that connect the countries"
            )
        for each in self.estimate.confounded:
            names = listed((self._name(*entry) for entry in each), _MOST_NAMES)
            remarks.append(
                f"the data cannot tell apart {names}. Other values fit as well, so these have no "
                "standard errors: "
                + ("use --residual tied" if any(m for m, _, _ in each) else "add proofs")
            )
        if on_boundary := self._on_boundary():
            remarks.append(
                f"the result lies on the boundary of what is possible: {on_boundary}. The "
                "parameters can be used as they are, but the standard errors of those that "
                "marks.csv calls boundary are only a rough guide"
            )
        if above := self._among(self._is_above_one):
            remarks.append(
                f"the estimated heritability is above 1 in {above}, as the "
                "proofs vary less than their EDC imply: check that they are deregressed, and the "
                "scale of the EDC, or use --residual tied"
            )
        return remarks

    def warn(self) -> None:
        for remark in self.remarks():
            warn(remark)

    def _stacked(self, matrices: list[Array]) -> Array:
        """The rows of `Columns`. It takes complex matrices, for the standard errors.

        G0 = diag(s) R diag(s), where s is the sire SD times the signed factor of the merit's code.
        """
        given, sire = self.given, matrices[0].diagonal()
        scale = np.sqrt(sire) * np.sign(given.merit)
        correlations = (matrices[0] + matrices[0].T) / 2 / np.outer(scale, scale)
        np.fill_diagonal(correlations, 1)
        is_free = self.free_residual & (self.common_bulls.diagonal() > 0)
        tie = given.residual_variance / given.scale**2
        ratio = np.where(is_free, matrices[1].diagonal() / sire, tie)
        typed = [float(f"{each:.14g}") for each in 4 / (1 + tie)]  # 0.3, not 0.30000000000000004
        h2 = np.where(is_free, 4 / (1 + ratio), typed)
        return np.vstack([scale / given.merit, h2, ratio * sire, correlations])

    @property
    def _is_above_one(self) -> Array:
        return (self.values.h2 > 1) & self.free_residual

    @cached_property
    def _derived(self) -> Derived:
        return self.estimate.derived(self._stacked)

    def _of_estimated(self, stacked: Array, on_diagonal: float) -> Columns:
        columns = Columns.of(stacked.copy())
        np.fill_diagonal(columns.correlations, on_diagonal)
        if not self.free_residual:
            columns.h2[:] = np.nan
        return columns

    def _table(self, columns: Columns, *, is_input: bool = False) -> pl.DataFrame:
        given, table = self.given, self.given.layout.table
        name = "residual_variance" if table.has("residual_variance") else "h2"
        name = "h2" if table.has("h2") else name
        # Without this word, the trait info would replace an estimate, and one above 1 be refused.
        needs_word = given.has_trait_info | (self._is_above_one & (name == "h2"))
        is_estimated = given.is_estimated | (needs_word & self.free_residual)
        own = {"sire_sd": columns.sire_sd}
        if name in given.layout.places or is_estimated.any():
            own[name] = getattr(columns, name)
        if is_input and is_estimated.any():
            own[SOURCE] = np.where(is_estimated | self.free_residual, ESTIMATED, "given")
        return given.layout.filled(own, columns.correlations)

    def _uninformed(self) -> str:
        marks, countries = self.marks, self.given.countries
        wholly = marks.sire_sd == "uninformed"
        is_open = (marks.correlations == "uninformed") & ~wholly & ~wholly[:, None]
        pairs = (
            f"{countries[i]} with {countries[j]}" for i, j in np.argwhere(np.triu(is_open)).tolist()
        )
        parts = {
            "the correlation of {}": listed(pairs, _MOST_NAMES),
            "the variances and correlations of {}": self._among(wholly),
        }
        return ", nor ".join(text.format(names) for text, names in parts.items() if names)

    def _on_boundary(self) -> str:
        genetic, residual = (marks == "boundary" for marks in self.estimate.marks[:2])
        own, pairs = genetic.diagonal(), np.triu(genetic, 1) | np.tril(genetic, -1)
        kind = "genetic variance beyond the factors" if self.options.factors else "sire variance"
        parts = {
            f"the {kind} is all but 0 in {{}}": own,
            "the residual variance is all but 0 in {}": residual.diagonal() & self.free_residual,
            "the correlations among {} are all but singular, so that the merit in one of them "
            "follows from those in the others": (pairs & ~own & ~own[:, None]).any(axis=0),
        }
        return "; ".join(text.format(self._among(at)) for text, at in parts.items() if at.any())

    def _among(self, chosen: Array) -> str:
        return listed(self.given.countries.filter(chosen), _MOST_NAMES)

    def _name(self, matrix: int, row: int, column: int) -> str:
        one, other = self.given.countries.gather(sorted([int(row), int(column)]))
        if row != column:
            return f"the correlation of {one} with {other}"
        return f"the {'residual' if matrix else 'sire'} variance of {one}"
