"""Three simulated countries that test their own young bulls, and use one another's best.

Milk is a trait of its own in each. Bulls are chosen on their daughters' records and cows on their
own, so there is genetic gain. Some cows' parents are not on record.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from factor.relationship import extract
from mace.pedigrees.ids import names_at
from ordering.kernel import Array

CODES = ("AAA", "BBB", "CCC")
SD, H2 = np.array([600.0, 520.0, 700.0]), np.array([0.3, 0.25, 0.35])  # of the breeding values
CORRELATIONS = np.array([[1, 0.9, 0.8], [0.9, 1, 0.85], [0.8, 0.85, 1]])
_RESIDUAL_SD = SD * np.sqrt(1 / H2 - 1)
_MEANS = (9000.0, 7000.0, 10000.0)
_HERDS, _BULLS, _HEIFERS = (60, 40, 24), (18, 12, 7), 20  # young bulls a year, and heifers a herd
_YEARS = range(2008, 2022)  # of birth
_COW_AGES, _TESTED_AT, _PROVEN_AGES = (2, 5), (2, 2), (5, 8)  # when their calves are born
_BY_YOUNG_BULLS, _BY_IMPORTS = 0.5, 0.2  # of the heifers. The others have a proven sire at home
_PROVEN, _BULL_DAMS = 0.15, 0.03  # the shares that are chosen
_UNKNOWN = np.array([[0.05], [0.1]])  # of the cows' sires and dams


class Countries(NamedTuple):
    pedigrees: dict[str, pl.DataFrame]
    records: dict[str, pl.DataFrame]
    parameters: pl.DataFrame
    true_merits: pl.DataFrame


@dataclass
class _Animals:
    """Of all countries, in order of entry. A bull has no herd."""

    born: Array
    country: Array
    herd: Array
    parents: Array
    merit: Array  # animals x countries
    record: Array  # of a cow, without her herd's effect

    def aged(self, year: int, ages: tuple[int, int], country: int, *, cows: bool) -> Array:
        is_of_age = (year - ages[1] <= self.born) & (self.born <= year - ages[0])
        return np.flatnonzero(is_of_age & (self.country == country) & ((self.herd >= 0) == cows))

    def enter(
        self, rng: np.random.Generator, year: int, country: int, herd: Array, parents: Array
    ) -> None:
        n, root = len(herd), np.linalg.cholesky(CORRELATIONS * np.outer(SD, SD))
        merit = rng.standard_normal((n, len(SD))) @ root.T
        if (parents >= 0).all():
            merit = merit / np.sqrt(2) + self.merit[parents].mean(axis=0)
        record = rng.normal(merit[:, country], _RESIDUAL_SD[country])
        self.born = np.append(self.born, np.full(n, year))
        self.country = np.append(self.country, np.full(n, country))
        self.herd, self.parents = np.append(self.herd, herd), np.hstack([self.parents, parents])
        self.merit, self.record = np.vstack([self.merit, merit]), np.append(self.record, record)

    def proven(self, year: int, country: int) -> Array:
        """The best bulls, by their daughters' deviations from the cows of their year."""
        cows = self.aged(year - 1, (_COW_AGES[0], 99), country, cows=True)
        cows = cows[self.parents[0, cows] >= 0]
        years = self.born[cows] - _YEARS[0]
        means = np.bincount(years, self.record[cows]) / np.bincount(years).clip(1)
        sires, n = self.parents[0, cows], len(self.born)
        sums = np.bincount(sires, self.record[cows] - means[years], n)
        proof = sums / (np.bincount(sires, minlength=n) + 4 / H2[country] - 1)
        return _best(self.aged(year, _PROVEN_AGES, country, cows=False), proof, _PROVEN)


def _best(animals: Array, values: Array, share: float) -> Array:
    return animals[
        np.argsort(-values[animals], kind="stable")[: max(2, round(share * len(animals)))]
    ]


def animals_at(scale: float) -> int:
    return round(scale * sum(_HERDS) * _HEIFERS * (len(_YEARS) + _COW_AGES[1]))


def simulate_countries(scale: float, seed: int) -> Countries:
    rng, none = np.random.default_rng(seed), np.empty(0, dtype=int)
    book = _Animals(none, none, none, none.reshape(2, 0), np.empty((0, len(SD))), np.empty(0))
    herds = [np.arange(max(2, round(n * scale))).repeat(_HEIFERS) for n in _HERDS]
    bulls = [np.full(max(3, round(n * np.sqrt(scale))), -1) for n in _BULLS]
    for age in range(_PROVEN_AGES[1], 0, -1):
        for k in range(len(CODES)):
            herd = np.append(bulls[k], herds[k] if age <= _COW_AGES[1] else none)
            book.enter(rng, _YEARS[0] - age, k, herd, np.full((2, len(herd)), -1))
    for year in _YEARS:
        proven = [book.proven(year, k) for k in range(len(CODES))]
        for k in range(len(CODES)):
            _calve(rng, book, year, k, proven, len(herds[k]), bulls[k])
    return _tables(rng, book)


def _calve(
    rng: np.random.Generator,
    book: _Animals,
    year: int,
    k: int,
    proven: list[Array],
    n_heifers: int,
    bulls: Array,
) -> None:
    cows = book.aged(year, _COW_AGES, k, cows=True)
    young = book.aged(year, _TESTED_AT, k, cows=False)
    imported = np.concatenate(proven[:k] + proven[k + 1 :])
    dams = rng.choice(cows, n_heifers, replace=False)
    kind = np.searchsorted(np.cumsum([_BY_YOUNG_BULLS, _BY_IMPORTS]), rng.random(n_heifers))
    sires = np.choose(kind, [rng.choice(each, n_heifers) for each in (young, imported, proven[k])])
    book.enter(rng, year, k, book.herd[dams], np.stack([sires, dams]))
    chosen = np.concatenate(proven), _best(cows, book.record, _BULL_DAMS)
    book.enter(rng, year, k, bulls, np.stack([rng.choice(each, len(bulls)) for each in chosen]))


def _tables(rng: np.random.Generator, book: _Animals) -> Countries:
    """A country's pedigree has its own animals, and the bulls of all with their ancestors."""
    n, is_cow = len(book.born), book.herd >= 0
    sex = pl.Series(["M", "F"]).gather(is_cow.astype(int))
    number = pl.int_range(1, n + 1, eager=True).cast(pl.String).str.zfill(12)
    ids = ("HOL" + pl.Series(CODES).gather(book.country) + sex + number).alias("animal")
    sire, dam = np.where(is_cow & (rng.random((2, n)) < _UNKNOWN), -1, book.parents)
    columns = {"animal": ids, "sire": names_at(ids, sire), "dam": names_at(ids, dam), "sex": sex}
    world, pedigrees, records = pl.DataFrame(columns | {"birth_year": pl.Series(book.born)}), {}, {}
    for k, code in enumerate(CODES):
        *_, kept = extract(sire, dam, np.flatnonzero((book.country == k) | ~is_cow))
        cows = book.aged(_YEARS[-1], (_COW_AGES[0], len(_YEARS) + 1), k, cows=True)
        herd, year = book.herd[cows], book.born[cows] + _COW_AGES[0]
        of_herds = rng.normal(_MEANS[k], SD[k], (herd.max() + 1, 1))
        of_years = rng.normal(of_herds, SD[k] / 3, (len(of_herds), np.ptp(year) + 1))
        milk = (book.record[cows] + of_years[herd, year - year.min()]).round().astype(int)
        own = {"animal": ids.gather(cows), "herd": code + pl.Series(herd + 1).cast(pl.String)}
        pedigrees[code], records[code] = (
            world[np.sort(kept)],
            pl.DataFrame(own).with_columns(year=year, milk=milk),
        )
    parameters = {"country": CODES, "sire_sd": SD / 2} | dict(zip(CODES, CORRELATIONS, strict=True))
    merits = pl.DataFrame(book.merit, CODES, orient="row").insert_column(0, ids)
    return Countries(pedigrees, records, pl.DataFrame(parameters), merits)


def national_model(code: str, pedigree: Any, records: Any) -> dict[str, Any]:
    """With the true variances. Without its groups, it would miss nearly half of the gain."""
    k = CODES.index(code)
    genetic = {"columns": ["animal"], "covariance": [[float(SD[k] ** 2)]], "groups": "random"}
    model = {"pedigree": pedigree, "data": records, "traits": ["milk"], "make_groups": 40}
    residual = [[round(float(_RESIDUAL_SD[k] ** 2), 0)]]
    return model | {"residual": residual, "fixed": {"classes": ["herd:year"]}, "genetic": genetic}
