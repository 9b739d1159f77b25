"""A simulated sheep breeding scheme, in which each flock selects its heaviest lambs.

The flocks keep their own ewes, and stand in a ring. Every year each ram moves on to the next
flock, which links the flocks and keeps him from his mother, his sisters and his daughters.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from factor.relationship import inbreeding
from factor.relationship.coefficients import mendelian_variances
from mace.pedigrees.ids import names_at
from mace.simulation.tables import numbered
from ordering.kernel import Array

TRAITS = ("weight", "fat")  # in kg, and its depth in mm
# The heritabilities are 0.25 and 0.4, the genetic correlation 0.4 and the residual one 0.25.
GENETIC = np.array([[4.0, 0.4], [0.4, 0.25]])
RESIDUAL = np.array([[12.0, 0.53], [0.53, 0.375]])

_YEARS = range(2011, 2023)
_FLOCKS, _NEW_EWES, _NEW_RAMS = 8, 12, 2  # those that each flock selects in a year
_EWE_SEASONS, _RAM_SEASONS = 4, 2  # both begin at one year of age
_SCANNED = 0.6  # the share of lambs whose fat is measured
_MEAN_AGE, _AGE_SD = 100, 8  # days, at weighing

_MEANS, _FLOCK_SD, _YEAR_SD = np.array([32.0, 5.5]), np.array([2.0, 0.3]), np.array([1.5, 0.2])
_MALE, _TWIN, _A_DAY = np.array([3.0, -0.3]), np.array([-4.0, -0.4]), np.array([0.25, 0.02])


@dataclass(frozen=True)
class Scheme:
    """The number of flocks, and of the ewes that each selects in a year."""

    flocks: int
    new_ewes: int

    @classmethod
    def at(cls, scale: float) -> "Scheme":
        """A scale changes the number of flocks, and their size makes up for the rounding."""
        flocks = max(2, round(_FLOCKS * scale))
        return cls(flocks, max(1, round(_NEW_EWES * _FLOCKS * scale / flocks)))

    @property
    def ewes(self) -> int:
        return _EWE_SEASONS * self.new_ewes

    @property
    def crop(self) -> int:
        """The lambs of one flock in one year: half of its ewes have twins."""
        return self.ewes * 3 // 2

    @property
    def lambs(self) -> int:
        return self.flocks * self.crop * len(_YEARS)


class _Flockbook:
    """The animals so far, in order of entry. The founders come first."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self.sire, self.dam, self.born = np.empty((3, 0), dtype=np.int64)
        self.male, self.merit = np.empty(0, dtype=bool), np.empty((0, len(TRAITS)))

    def enter(self, sire: Array, dam: Array, male: Array, born: Array | int) -> Array:
        """Draw the merits of new animals, and give their numbers in the shape of `sire`."""
        first = len(self.sire)
        self.sire, self.dam = np.append(self.sire, sire), np.append(self.dam, dam)
        self.male = np.append(self.male, male)
        self.born = np.append(self.born, np.broadcast_to(born, sire.shape))

        # a = (a_sire + a_dam) / 2 + m, where inbred parents leave less variance to m.
        share = mendelian_variances(sire.ravel(), dam.ravel(), inbreeding(self.sire, self.dam))
        sampling = np.sqrt(share)[:, None] * _draw(self._rng, GENETIC, sire.size)
        with_unknown = np.vstack([self.merit, np.zeros(len(TRAITS))])
        inherited = (with_unknown[sire.ravel()] + with_unknown[dam.ravel()]) / 2
        self.merit = np.vstack([self.merit, inherited + sampling])
        return first + np.arange(sire.size).reshape(sire.shape)

    def found(self, flocks: int, a_year: int, seasons: int, *, male: bool) -> Array:
        """Unrelated parents for the first year: a row a flock, the youngest first."""
        unknown = np.full((flocks, a_year * seasons), -1)
        age = 1 + np.arange(a_year * seasons) // a_year
        return self.enter(unknown, unknown, np.full(unknown.shape, male), _YEARS[0] - age)


def simulate_flock(scheme: Scheme, seed: int) -> list[pl.DataFrame]:
    """The pedigree, the records and the true merits. A year's arrays have a row a flock."""
    rng = np.random.default_rng(seed)
    book, shape = _Flockbook(rng), (scheme.flocks, scheme.crop)
    ewes = book.found(scheme.flocks, scheme.new_ewes, _EWE_SEASONS, male=False)
    rams = book.found(scheme.flocks, _NEW_RAMS, _RAM_SEASONS, male=True)
    flock = np.indices(shape)[0]
    flock_means = rng.normal(_MEANS, _FLOCK_SD, (scheme.flocks, len(TRAITS)))
    # The ewes are shuffled each year, and the first half of them have a second lamb.
    place = np.sort(np.arange(scheme.crop) % scheme.ewes)
    litter = np.broadcast_to(np.bincount(place)[place], shape)

    crops = []
    for year in _YEARS:
        male = rng.permuted(np.indices(shape)[1] % 2 == 0, axis=1)
        sire, dam = rams[:, place % rams.shape[1]], rng.permuted(ewes, axis=1)[:, place]
        lambs = book.enter(sire, dam, male, year)
        age = rng.normal(_MEAN_AGE, _AGE_SD, ewes.shape).round().astype(int)[:, place]

        own = book.merit[lambs] + _draw(rng, RESIDUAL, *shape)
        values = own + rng.normal(flock_means, _YEAR_SD)[flock]
        for covariate, effect in ((male, _MALE), (litter - 1, _TWIN), (age - _MEAN_AGE, _A_DAY)):
            values += covariate[..., None] * effect
        crop = {"animal": lambs, "flock": flock, "year": np.full(shape, year), "litter": litter}
        crop |= {"age": age, "weight": values[..., 0].round(1)}
        crop["fat"] = np.where(rng.random(shape) < _SCANNED, values[..., 1].round(1), np.nan)
        crops.append(pl.DataFrame({name: column.ravel() for name, column in crop.items()}))

        # Selection is on the weight less its fixed effects, so REML and BLUP can allow for it.
        ewes = _replace_oldest(ewes, lambs, np.where(male, -np.inf, own[..., 0]), scheme.new_ewes)
        rams = _replace_oldest(rams, lambs, np.where(male, own[..., 0], -np.inf), _NEW_RAMS)
        rams = np.roll(rams, 1, axis=0)
    return _tables(book, pl.concat(crops), scheme.flocks)


def flock_model(pedigree: Any, records: Any) -> dict[str, Any]:
    """The model that made the records, without its variances, on these files or frames."""
    return {
        "pedigree": pedigree,
        "data": records,
        "traits": list(TRAITS),
        "fixed": {"classes": ["flock:year", "sex", "litter"], "covariates": ["age"]},
        "genetic": {"columns": ["animal"]},
    }


def _draw(rng: np.random.Generator, covariance: Array, *shape: int) -> Array:
    return rng.multivariate_normal(np.zeros(len(covariance)), covariance, shape, method="cholesky")


def _replace_oldest(parents: Array, lambs: Array, score: Array, count: int) -> Array:
    best = np.take_along_axis(lambs, np.argsort(-score, axis=1)[:, :count], axis=1)
    return np.hstack([best, parents[:, :-count]])


def _tables(book: _Flockbook, records: pl.DataFrame, flocks: int) -> list[pl.DataFrame]:
    sex = pl.Series(["F", "M"]).gather(book.male.astype(int))
    ids, lambs = numbered(sex, len(sex)), records["animal"]
    pedigree = {"animal": ids, "sire": names_at(ids, book.sire), "dam": names_at(ids, book.dam)}
    records = records.with_columns(
        pl.col("fat").fill_nan(None),
        animal=ids.gather(lambs),
        flock=numbered("flock", flocks).gather(records["flock"]),
    )
    return [
        pl.DataFrame(pedigree | {"sex": sex, "birth_year": book.born}),
        records.insert_column(3, sex.gather(lambs).alias("sex")),
        pl.DataFrame({"animal": ids} | dict(zip(TRAITS, book.merit.T, strict=True))),
    ]
