"""MACE by generalised least squares, on the covariance matrix of the records."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import polars as pl

from tests.reference.relationship import random_parents, tabular


@dataclass
class Case:
    sire: np.ndarray
    dam: np.ndarray
    groups: np.ndarray  # 2 x animals; -1 for none
    animal: np.ndarray
    country: np.ndarray
    edc: np.ndarray
    drp: np.ndarray
    sd: np.ndarray
    correlations: np.ndarray
    residual: np.ndarray
    shared: np.ndarray | None = None  # the correlations of a daughter's residuals

    def residuals(self, variances):
        """Their covariance among the records, from each country's variance."""
        r = np.eye(len(self.sd)) if self.shared is None else self.shared
        of_one = (r * np.sqrt(np.outer(variances, variances)))[np.ix_(self.country, self.country)]
        return of_one * np.equal.outer(*[self.animal] * 2) / np.maximum.outer(*[self.edc] * 2)

    def keep(self, proofs):
        for name in ("animal", "country", "edc", "drp"):
            setattr(self, name, getattr(self, name)[proofs])

    def frames(self, seed=0):
        """The three inputs, with the pedigree's rows shuffled."""

        def named(prefix, index):
            return pl.Series([f"{prefix}{i}" if i >= 0 else None for i in index], dtype=pl.String)

        countries = named("K", range(len(self.sd)))
        pedigree = pl.DataFrame(
            {
                "animal": named("a", range(len(self.sire))),
                "sire": named("a", self.sire),
                "dam": named("a", self.dam),
                "sire_group": named("g", self.groups[0]),
                "dam_group": named("g", self.groups[1]),
            }
        )
        proofs = pl.DataFrame(
            {
                "animal": named("a", self.animal),
                "country": named("K", self.country),
                "edc": self.edc,
                "drp": self.drp,
            }
        )
        parameters = pl.DataFrame(
            {"country": countries, "sire_sd": self.sd, "residual_variance": self.residual}
            | dict(zip(countries, self.correlations, strict=True))
        )
        return pedigree.sample(fraction=1, shuffle=True, seed=seed), proofs, parameters


def with_a_dam_for_each_bull(case, rng):
    """Odd animals become bulls, each out of the animal before it, and take all the proofs."""
    for bull in range(1, len(case.sire), 2):
        older = np.arange(-1, bull - 1, 2)
        case.sire[bull], case.dam[bull] = rng.choice(older), bull - 1
        case.sire[bull - 1], case.dam[bull - 1] = rng.choice(older), -1
    case.animal |= 1
    case.keep(np.unique(case.animal * 9 + case.country, return_index=True)[1])
    return case


def sire_mgs_form(pedigree):
    dams = pedigree.select(dam="animal", mgs="sire", mgs_group="sire_group", mgd_group="dam_group")
    return pedigree.join(dams, on="dam").drop("dam", "dam_group")


def in_order(table):
    """A result's values, with animal a0 first."""
    return table.sort(pl.col("animal").str.slice(1).cast(int)).drop("animal").to_numpy()


def random_case(seed, n=60, countries=3, groups=4, grouped=0.8, reach=20):
    """Inbred, with countries' scales a thousandfold apart, and a few cows with records."""
    rng = np.random.default_rng(seed)
    sire, dam = random_parents(rng, n, reach=reach)
    group = np.where(rng.random((2, n)) < grouped, rng.integers(0, max(groups, 1), (2, n)), -1)
    recorded = rng.random((n, countries)) < np.where(np.isin(range(n), dam), 0.03, 0.35)[:, None]
    recorded[rng.integers(0, n, countries), range(countries)] = True
    animal, country = np.nonzero(recorded)
    sd = rng.permutation(np.geomspace(0.3, 300, countries))
    correlations = np.atleast_2d(
        np.corrcoef(rng.normal(size=(countries, 12)) + 2 * rng.normal(size=12))
    )
    drp = sd[country] * rng.normal(3, 2, len(animal))
    edc, residual = rng.uniform(1, 300, len(animal)), sd**2 * rng.uniform(7, 30, countries)
    return Case(
        sire,
        dam,
        group if groups else 0 * group - 1,
        animal,
        country,
        edc,
        drp,
        sd,
        correlations,
        residual,
    )


@dataclass
class Answer:
    """Each is animals x countries, but for the means."""

    proofs: np.ndarray
    estimable: np.ndarray
    pev: np.ndarray
    variance: np.ndarray
    means: np.ndarray
    random_pev: np.ndarray  # of the random part alone


def group_shares(case):
    shares = np.zeros((len(case.sire), case.groups.max() + 1))
    for i in range(len(shares)):
        for parent, group in zip((case.sire[i], case.dam[i]), case.groups[:, i], strict=True):
            if parent >= 0:
                shares[i] += shares[parent] / 2
            elif group >= 0:
                shares[i, group] += 0.5
    return shares


def relationships(case, inbreeding):
    return (tabular if inbreeding else _ignoring_inbreeding)(case.sire, case.dam)


def gls(case, fixed=False, ridge=None, inbreeding=True):
    n, k, m, shares = len(case.sire), len(case.sd), len(case.drp), group_shares(case)

    # In units of each country's sire SD, so that the reference itself is well conditioned.
    g = np.kron(relationships(case, inbreeding), case.correlations)
    cell_fixed = np.kron(np.ones((n, 1)), np.eye(k))
    if fixed:
        cell_fixed = np.hstack([cell_fixed, np.kron(shares, np.eye(k))])
    else:
        prior = case.correlations if ridge is None else np.diag(1 / (ridge * case.sd**2))
        g += np.kron(shares @ shares.T, prior)
    cell = case.animal * k + case.country
    y, x = case.drp / case.sd[case.country], cell_fixed[cell]
    v = g[np.ix_(cell, cell)] + case.residuals(case.residual / case.sd**2)

    root = np.linalg.inv(np.linalg.cholesky(v))
    estimator = np.linalg.pinv(root @ x, rcond=1e-10) @ root
    predictor = g[:, cell] @ root.T @ root @ (np.eye(m) - x @ estimator)
    proofs = (cell_fixed @ estimator + predictor) @ y
    estimable = abs(cell_fixed @ estimator @ x - cell_fixed).max(axis=1) < 1e-8

    # The error is that of the merit, and of the mean too where groups are confounded with it.
    target = cell_fixed.copy()
    target[:, :k] *= fixed & (abs(estimator @ x - np.eye(x.shape[1]))[:k].max(axis=1) > 1e-8)
    weights = target @ estimator + predictor
    pev = np.diag(g) + ((weights @ v - 2 * g[:, cell]) * weights).sum(axis=1)
    return Answer(
        proofs.reshape(n, k) * case.sd,
        estimable.reshape(n, k),
        pev.reshape(n, k) * case.sd**2,
        np.diag(g).reshape(n, k) * case.sd**2,
        (estimator @ y)[:k] * case.sd,
        (np.diag(g) - (predictor * g[:, cell]).sum(axis=1)).reshape(n, k) * case.sd**2,
    )


def _ignoring_inbreeding(sire, dam):
    """The A whose inverse Henderson's simple rules give."""
    a = np.zeros((len(sire) + 1, len(sire) + 1))
    for i, (s, d) in enumerate(zip(sire, dam, strict=True)):
        a[i, :i] = a[:i, i] = (a[s, :i] + a[d, :i]) / 2
        a[i, i] = (a[s, s] + 2 * a[s, d] + a[d, d]) / 4 + 1 - (int(s >= 0) + int(d >= 0)) / 4
    return a[:-1, :-1]


def fikses_equations(case, rules):
    """The pairs of an animal and a country that have an equation, by his rules one at a time."""
    animals, sires, dams = range(len(case.sire)), list(case.sire), list(case.dam)
    proven = [set(case.country[case.animal == animal]) for animal in animals]

    def offspring(parent):
        return [animal for animal in animals if parent in (sires[animal], dams[animal])]

    def informed(animal):
        return proven[animal].union(*map(informed, offspring(animal)))

    def is_absorbed(animal):
        young = offspring(animal)
        if not young:
            return "fikse-ms" in rules and len(proven[animal]) == 1
        has_a_bull = young[0] not in dams and (young[0] in sires or proven[young[0]])
        is_plain_dam = animal not in sires and not proven[animal]
        return "fikse-dam" in rules and is_plain_dam and len(young) == 1 and has_a_bull

    informed = cache(informed)
    return {
        (animal, country)
        for animal in animals
        if not is_absorbed(animal)
        for country in (informed(animal) if "klei" in rules else range(len(case.sd)))
    }
