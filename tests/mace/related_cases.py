"""Random models whose effects have every kind of relationship, each beside its dense twin."""

from types import SimpleNamespace

import numpy as np
import polars as pl
from scipy import sparse
from scipy.linalg import block_diag

from tests.mace.national_cases import covariance, random_calls
from tests.reference import genomic
from tests.reference.international import group_shares, random_case
from tests.reference.mixed import Gls
from tests.reference.relationship import dominance, random_parents, tabular

N, ANIMALS, MANY = 110, 60, 320  # records; and the levels of a sparse matrix
IDS = np.array([f"a{i}" for i in range(MANY)])
MATRICES = ("matrix", "low rank", "centred", "smooth", "inverse", "sparse", "sparse inverse")
KINDS = (*MATRICES, "pedigree", "sires", "genomic", "dominance", "genomic-dominance", "independent")
GROUPS = (None, "random", "fixed", "metafounders")


def related_model(seed, kinds, groups=None, has_genetic=True, most_traits=2):
    """An effect of each kind, of which the last is the genetic one."""
    rng = np.random.default_rng(seed)
    grouped = 1.0 if groups == "metafounders" else 0.8
    case = random_case(seed, n=ANIMALS, groups=3 * bool(groups), grouped=grouped, reach=40)
    t = int(rng.integers(1, most_traits + 1))
    traits, sd = [f"t{k}" for k in range(t)], np.array([1.0, 30.0])[:t]
    y = sd * rng.normal(50, 2, (N, t))
    y[:, 1:][rng.random((N, t - 1)) < 0.25] = np.nan
    animal, herd = rng.integers(0, ANIMALS, N), np.arange(N) % 4
    levels = {"id": animal, "dam": case.dam[animal]}
    levels |= {name: rng.integers(-1, ANIMALS, N) for name in ("mate1", "mate2")}
    data = {name: np.append(IDS, "0")[each] for name, each in levels.items()}
    data |= {"herd": herd, "age": rng.normal(1, 1, N), "w": rng.uniform(0.5, 3, N)}
    record, trait = np.nonzero(~np.isnan(y))
    model = {"traits": traits, "weight": ["w"] * t, "fixed": {"classes": ["herd"]}}
    model |= {"residual": covariance(rng, 2 * sd)}
    model["data"] = pl.DataFrame(data | dict(zip(traits, y.T, strict=True)))
    sources = _Sources(rng, case, groups, model, np.unique(animal))

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def effect(kind, is_genetic):
        columns = pick(
            {"id": {"id": 1}},
            {"id": {"id": 1}},
            {"id": {"id": 1}, "dam": {"dam": 1}},
            {"id": {"id": 1}, "mate1 + mate2": {"mate1": 1, "mate2": 1}},
            {"id + 0.5*mate1 - mate2*0.25": {"id": 1, "mate1": 0.5, "mate2": -0.25}},
        )
        named = [levels[name] for weights in columns.values() for name in weights]
        found = sources.of(kind, is_genetic, np.setdiff1d(named, [-1]))
        regressors = {"1": np.ones(N)}
        if len(columns) == 1:
            regressors |= pick({}, {}, {"age": data["age"]})
        own = pick(range(t), range(t), [t - 1])
        coefficients = [(c, r, k) for c in columns for r in regressors for k in own]
        g0 = covariance(rng, sd[[k for *_, k in coefficients]] / np.diag(found.k).mean() ** 0.5)
        z = []
        for column, regressor, k in coefficients:
            parts = (w * (data[name][:, None] == found.ids) for name, w in columns[column].items())
            z.append((sum(parts) * regressors[regressor][:, None])[record] * (trait == k)[:, None])
        first = next(iter(columns))
        found.labels = [
            ":".join(filter(None, [traits[k], c * (c != first), r.strip("1")]))
            for c, r, k in coefficients
        ]
        found.z = np.stack(z, axis=2).reshape(len(record), -1)
        found.g0 = g0
        found.section |= {"columns": list(columns), "regressors": list(regressors)}
        found.section |= {"covariance": g0, "traits": [traits[k] for k in own]}
        return found

    last = len(kinds) - 1 if has_genetic else None
    effects = [effect(kind, k == last) for k, kind in enumerate(kinds)]
    for k, each in enumerate(effects):
        each.name = "genetic" if k == last else each.section.setdefault("name", f"e{k}")
    model["random"] = [each.section for each in effects[:last]]
    if has_genetic:
        model["genetic"] = effects[-1].section
    x = np.kron(np.eye(4)[herd], np.eye(t))[~np.isnan(y.ravel())]
    of_groups = [e.z @ np.kron(e.fixed, np.eye(len(e.g0))) for e in effects if e.fixed is not None]
    x = np.hstack([x, *of_groups])
    present = np.ix_(*[~np.isnan(y.ravel())] * 2)
    residual = np.kron(np.diag(1 / data["w"]), model["residual"])[present]
    twin = Gls(y[record, trait], x, [(e.z, np.kron(e.k, e.g0)) for e in effects], residual)
    return SimpleNamespace(model=model, effects=effects, x=x, twin=twin, has_groups=bool(of_groups))


class _Sources:
    """Each kind's section, ids and dense K. It adds to the model what the kind needs."""

    def __init__(self, rng, case, groups, model, recorded):
        self.rng, self.case, self.groups, self.model = rng, case, groups, model
        self.a = tabular(case.sire, case.dam)
        self.genotyped = np.union1d(rng.permutation(ANIMALS)[:35], recorded[: rng.choice([0, 99])])
        self.calls = random_calls(rng, len(self.genotyped), 70)

    def of(self, kind, is_genetic, used):
        found = SimpleNamespace(section={}, ids=IDS[:ANIMALS], fixed=None)
        if kind in MATRICES:
            self._given(kind, found)
        elif kind == "independent":
            found.ids, found.k = IDS[used], np.eye(len(used))
        elif kind == "sires":
            self._sires(found)
        else:
            self.model["pedigree"] = self.case.frames()[0]
            found.section["relationship"] = kind
            getattr(self, f"_{kind.replace('-', '_')}")(found, is_genetic, used)
        return found

    def _given(self, kind, found):
        rng, n = self.rng, MANY if "sparse" in kind else ANIMALS + 5
        root = rng.normal(size=(n, {"low rank": 12}.get(kind, 2 * n)))
        k = root @ root.T * rng.choice([1e-3, 1, 1e3]) / root.shape[1]
        if kind == "centred":
            k = (np.eye(n) - 1 / n) @ k @ (np.eye(n) - 1 / n)
        elif kind == "smooth":
            place = rng.random(n)
            k = np.exp(-((place[:, None] - place) ** 2) / 0.02)
        elif kind == "sparse":  # small families, each with a rank of 2
            family = rng.permutation(n) // 4
            k = root[:, :2] @ root[:, :2].T * (family[:, None] == family)
        elif kind == "sparse inverse":
            k = tabular(*random_parents(rng, n, reach=100))
        found.ids, found.k, key, matrix = IDS[:n], k, "matrix", k
        if "inverse" in kind:
            key, matrix = "inverse", np.linalg.inv(k).round(12 if "sparse" in kind else 300)
        matrix = sparse.csr_array(matrix) if "sparse" in kind else matrix
        found.section["relationship"] = {key: matrix, "ids": found.ids}

    def _sires(self, found):
        sire, mgs = random_parents(self.rng, ANIMALS, reach=30, sexes=False)
        a, names = np.zeros((ANIMALS + 1, ANIMALS + 1)), np.append(IDS[:ANIMALS], "0")
        for i in range(ANIMALS):
            a[i, :i] = a[:i, i] = a[sire[i], :i] / 2 + a[mgs[i], :i] / 4
            a[i, i] = 1 + a[sire[i], mgs[i]] / 4
        frame = pl.DataFrame({"animal": names[:-1], "sire": names[sire], "mgs": names[mgs]})
        found.k, found.section["relationship"] = a[:-1, :-1], {"pedigree": frame}

    def _pedigree(self, found, is_genetic, used):
        case, found.k = self.case, self.a
        found.section["groups"] = self.groups or "fixed"
        if self.groups == "metafounders":
            gamma = covariance(self.rng, np.array([0.9, 0.6, 0.8]))
            parents = np.where(
                [case.sire < 0, case.dam < 0], case.groups, np.add([case.sire, case.dam], 3)
            )
            a = tabular(*np.pad(parents, ((0, 0), (3, 0)), constant_values=-1), gamma)
            found.k = a[3:, 3:] / (1 + np.diag(gamma).mean() / 2 - gamma.mean())
            names = ["g0", "g1", "g2"]
            found.section["gamma"] = pl.DataFrame(
                {"group": names} | dict(zip(names, gamma, strict=True))
            )
        elif self.groups == "random":
            found.k = self.a + group_shares(case) @ group_shares(case).T
        elif self.groups == "fixed":
            found.fixed = group_shares(case)

    def _dominance(self, found, is_genetic, used):
        found.k = dominance(self.case.sire, self.case.dam)

    def _with_genotypes(self):
        ids = pl.Series("id", IDS[self.genotyped])
        self.model["genomic"] = {"genotypes": pl.DataFrame(self.calls).insert_column(0, ids)}

    def _genomic_dominance(self, found, is_genetic, used):
        self._with_genotypes()
        others = np.setdiff1d(used, self.genotyped)
        found.ids = IDS[np.append(self.genotyped, others)]
        found.k = block_diag(genomic.dominance(self.calls, 0.05), np.eye(len(others)))

    def _genomic(self, found, is_genetic, used):
        self._with_genotypes()
        g = genomic.vanraden(self.calls, self.a[np.ix_(*[self.genotyped] * 2)], 0.05, False)
        if not is_genetic and np.isin(used, self.genotyped).all():
            found.ids, found.k = IDS[self.genotyped], g
            return
        found.k = genomic.h_matrix(self.a, self.genotyped, g)
        if is_genetic and self.groups:
            found.section["groups"] = "random"
            found.k += group_shares(self.case) @ group_shares(self.case).T


def by_level(result, effect, table="solution"):
    """Levels x coefficients, in the order of the twin."""
    if effect.name == "genetic":
        frame = result.breeding_values if table == "solution" else getattr(result, table)
        rows = {row[0]: row[1:] for row in frame.select("animal", *effect.labels).iter_rows()}
        assert rows.keys() == {*effect.ids}
        return np.array([rows[level] for level in effect.ids], float)
    frame = result.effects.filter(kind="random") if table == "solution" else result.random_effects
    rows = frame.filter(effect=effect.name).select("level", "trait", table).iter_rows()
    found = {(level, label): value for level, label, value in rows}
    assert len(found) == len(effect.ids) * len(effect.labels)
    return np.array([[found[level, c] for c in effect.labels] for level in effect.ids], float)
