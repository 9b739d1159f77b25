"""The equations that convert proofs between countries: from all bulls, and by Interbull's rule."""

from typing import NamedTuple

import numpy as np
import polars as pl

from mace.international.connections import conversion
from mace.reports.international import Names
from ordering.kernel import Array

_LEAST_RELIABILITY, _LEAST_HERDS = 0.75, 20
# Interbull takes the bulls of the last 11 years, and the youngest with daughters are about 4.
_YEARS = 7


class Evidence(NamedTuple):
    """What decides whether a record's bull counts under Interbull's rule."""

    herds: Array  # NaN where it is not known
    reliability: Array  # NaN where none was computed
    since: int | None  # the first year of birth


def conversions(names: Names, proofs: Array, counts: Array | bool = True) -> pl.DataFrame:
    """Among the countries that have records, from the bulls whose record `counts`."""
    records = names.model.records
    recorded = np.unique(records.country)
    fits = [
        conversion(names.model, proofs[records.node[(records.country == k) & counts]], k)
        for k in recorded.tolist()
    ]
    intercept, slope, bulls, fitted = map(np.array, zip(*fits, strict=True))
    source, target = np.nonzero(~np.eye(len(recorded), dtype=bool))
    return pl.DataFrame(
        {
            "from": names.countries.gather(recorded[source]),
            "to": names.countries.gather(recorded[target]),
            "intercept": pl.Series(intercept[source, recorded[target]], nan_to_null=True),
            "slope": slope[source, recorded[target]],
            "bulls": bulls[source].astype(np.int32),
            "slope_from": pl.Series(["parameters", "proofs"]).gather(fitted[source].astype(int)),
        }
    )


def interbull_conversions(names: Names, proofs: Array, evidence: Evidence) -> pl.DataFrame | None:
    """None without years of birth. A reliability that was not computed is that of the EDC alone."""
    model, records = names.model, names.model.records
    born = names.pedigree.born[records.node - model.lineage.n_groups]
    if np.isnan(born).all():
        return None
    since = evidence.since or int(np.nanmax(born)) - _YEARS + 1
    genetic = model.genetic_covariance.diagonal()[records.country]
    reliability = np.where(
        np.isnan(evidence.reliability), genetic / (genetic + records.variance), evidence.reliability
    )
    counts = (born >= since) & (reliability >= _LEAST_RELIABILITY) & _in_one_country(names)
    table = conversions(names, proofs, counts & ~(evidence.herds < _LEAST_HERDS))
    return table.with_columns(born_since=since)


def _in_one_country(names: Names) -> Array:
    """By record. The traits of a country, such as CAN:scs and CAN:mas, count as one."""
    model, records = names.model, names.model.records
    country = model.evaluations
    if names.countries.str.contains(":", literal=True).all():
        country = names.countries.str.replace(r":[^:]*$", "").rank("dense").to_numpy()
    own = country[records.country]
    (one := np.zeros(model.lineage.size, own.dtype))[records.node] = own
    elsewhere = np.bincount(records.node, own != one[records.node])
    return np.asarray(elsewhere[records.node] == 0)
