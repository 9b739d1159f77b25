"""What joins two countries: their common bulls, and the equation that converts their proofs."""

import numpy as np
import polars as pl
from scipy import sparse

from mace.international.model import Model
from ordering.kernel import Array

_FEWEST_BULLS = 20  # for a regression


def common_bulls(bull: Array, country: Array, n_countries: int) -> Array:
    """From the records: the bulls proven in both countries of each pair."""
    shape = bull.max() + 1, n_countries
    proven = sparse.csr_array((np.ones(len(bull), dtype=np.int64), (bull, country)), shape)
    return (proven.T @ proven).toarray()


def conversions(model: Model, proofs: Array, countries: pl.Series) -> pl.DataFrame:
    """to = intercept + slope x from, fitted to the international proofs of `from`'s own bulls.

    With too few of them the slope is the genetic regression, which the parameters give.
    """
    records, g0, parts = model.records, model.genetic_covariance, []
    for source in np.unique(records.country).tolist():
        own = proofs[records.node[records.country == source]]
        mean = own.mean(axis=0)
        covariance = (own - mean).T @ (own[:, source] - mean[source])
        fitted = len(own) >= _FEWEST_BULLS and covariance[source] > 1e-12 * g0[source, source]
        slope = covariance / covariance[source] if fitted else g0[source] / g0[source, source]
        part = {
            "from": countries[source],
            "to": countries,
            "intercept": mean - slope * mean[source],
            "slope": slope,
        }
        part |= {"bulls": len(own), "slope_from": "proofs" if fitted else "parameters"}
        has_mean = np.bincount(records.country, minlength=len(countries)) > 0
        parts.append(pl.DataFrame(part).filter(has_mean & (np.arange(len(countries)) != source)))
    return pl.concat(parts)
