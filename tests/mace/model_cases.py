"""Random models that combine the features of a model file, each beside its dense twin."""

from types import SimpleNamespace

import numpy as np
import polars as pl
from scipy.linalg import block_diag

from tests.mace.national_cases import covariance, random_calls
from tests.reference.genomic import h_matrix, vanraden
from tests.reference.international import group_shares, random_case
from tests.reference.mixed import Gls, legendre
from tests.reference.relationship import tabular

KINDS = ("pedigree", "random groups", "fixed groups", "single-step", "gblup", "singular", "none")
N, ANIMALS = 130, 70


def combined_model(seed, kind, units=1.0, mean_age=3, grouped=0.8):
    """`model` is the dictionary. The twin's fixed effects are in `fixed`, by effect, level and
    trait; its random ones in `random`, the genetic effect last. Groups, "single-step" and "J" may
    be joined in a `kind`.
    """
    rng = np.random.default_rng(seed)
    case = random_case(seed, n=ANIMALS, groups=3 * ("groups" in kind), grouped=grouped, reach=40)
    t = int(rng.integers(1, 4))
    traits, sd = [f"t{k}" for k in range(t)], (np.array([1.0, 30.0, 0.2]) * units)[:t]
    y = sd * rng.normal(50, 2, (N, t))
    y[rng.random((N, t)) < 0.25 * (t > 1)] = np.nan
    y[np.isnan(y).all(axis=1), 0] = 50
    animal = rng.integers(0, ANIMALS, N)
    data = {"herd": 4, "year": 2, "sex": 2, "pen": 8, "mate": 8, "stage": 3}
    data = {name: np.array([f"k{k}" for k in rng.integers(0, n, N)]) for name, n in data.items()}
    data |= {"id": np.array([f"a{i}" for i in animal]), "age": rng.normal(mean_age, 1, N)}
    data["dam"] = np.array([f"a{i}" if i >= 0 else "0" for i in case.dam[animal]])
    data["dim"] = np.append([5, 305], rng.integers(5, 306, N - 2))
    data |= {f"w{k}": rng.uniform(0.5, 3, N) for k in range(t)}
    record, trait = np.nonzero(~np.isnan(y))

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def some_traits():
        return rng.permutation(t)[: pick(t, rng.integers(1, t + 1))].tolist()

    def cells(text):
        return np.array(
            [":".join(row) for row in zip(*(data[c] for c in text.split(":")), strict=True)]
        )

    curves = {
        "1": {"": np.ones(N)},
        "age": {"age": data["age"]},
        "legendre(dim, 2, 5, 305)": {
            f"legendre{k}(dim)": column for k, column in enumerate(legendre(data["dim"], 2).T)
        },
    }
    fixed, sections, has_class = {}, [], set()
    for classes, covariates in (
        (pick(["herd"], ["herd:year"], []), pick([], ["age"], ["age:herd"], ["age:sex"])),
        (
            pick(["sex"], ["year"], []),
            pick([], *([f"legendre(dim, 2, 5, 305){c}"] for c in ("", ":sex"))),
        ),
    ):
        own = some_traits()
        sections.append(
            {"traits": [traits[k] for k in own], "classes": classes, "covariates": covariates}
        )
        has_class |= {*own} if classes else set()
        for text in classes + covariates:
            head, _, within = ("1", "", text) if text in classes else text.partition(":")
            for label, values in curves[head].items():
                name = ":".join(filter(None, [label, within]))
                levels = cells(within) if within else np.full(N, None)
                for k in own:
                    for level in dict.fromkeys(levels):
                        column = (values * (levels == level))[record] * (trait == k)
                        fixed[name, level, traits[k]] = column
    fixed |= {("mean", None, traits[k]): 1.0 * (trait == k) for k in {*range(t)} - has_class}

    def random_effect(columns, levels, related):
        texts, own = pick(["1"], ["1", "age"], ["legendre(dim, 2, 5, 305)"]), some_traits()
        regressors = {label: each for text in texts for label, each in curves[text].items()}
        coefficients = [(c, r, k) for c in columns for r in regressors for k in own]
        g0 = covariance(rng, sd[[k for *_, k in coefficients]] / 2)
        g0 = pick(g0, g0, np.diag(np.diag(g0)))
        if len(g0) > len(own) and rng.random() < 0.3:
            g0[0] = g0[:, 0] = 0
        z = [
            ((cells(c)[:, None] == levels) * regressors[r][:, None])[record] * (trait == k)[:, None]
            for c, r, k in coefficients
        ]
        labels = [
            ":".join(filter(None, [traits[k], c * (c != columns[0]), r]))
            for c, r, k in coefficients
        ]
        section = {"columns": columns, "regressors": texts, "covariance": g0}
        section["traits"] = [traits[k] for k in own]
        z = np.stack(z, axis=2).reshape(len(record), -1)
        return SimpleNamespace(
            section=section,
            levels=levels,
            labels=labels,
            z=z,
            related=related,
            g=np.kron(related, g0),
        )

    random = []
    for columns in pick([["id"]], [["pen", "mate"]], [["id"], ["herd:stage"]], []):
        levels = np.unique([cells(column) for column in columns])
        random.append(random_effect(columns, levels, np.eye(len(levels))))
    model = {"traits": traits, "fixed": sections, "random": [each.section for each in random]}

    ids, a = np.array([f"a{i}" for i in range(ANIMALS)]), tabular(case.sire, case.dam)
    if kind in ("gblup", "singular"):
        a = np.eye(ANIMALS)
    elif kind != "none":
        model["pedigree"] = case.frames()[0]
    if "single-step" in kind or kind in ("gblup", "singular"):
        genotyped, calls = rng.permutation(ANIMALS)[:45], random_calls(rng, 45, pick(12, 80))
        frame = pl.DataFrame(calls).insert_column(0, pl.Series("id", ids[genotyped]))
        blend = 0.05 * (kind != "singular")
        model["genomic"] = {"genotypes": frame, "blend": blend}
        j = a[:, genotyped] @ np.linalg.solve(a[np.ix_(genotyped, genotyped)], np.ones(45))
        a = h_matrix(a, genotyped, vanraden(calls, a[np.ix_(genotyped, genotyped)], blend, False))
    shares = group_shares(case)
    if kind != "none":
        a += shares @ shares.T * ("random groups" in kind)
        random.append(genetic := random_effect(pick(["id"], ["id"], ["id", "dam"]), ids, a))
        model["genetic"] = genetic.section | {"groups": "random" if "random" in kind else "fixed"}
    if "J" in kind:
        model["genomic"]["j_covariate"] = True
        for name, variance in zip(
            genetic.labels, np.diag(genetic.section["covariance"]), strict=True
        ):
            if variance and name in traits:
                fixed["J", None, name] = j[animal][record] * (trait == traits.index(name))

    residuals = {level: covariance(rng, 2 * sd) for level in np.unique(data["stage"]).tolist()}
    model |= pick(
        {"residual": residuals, "residual_classes": "stage"}, {"residual": residuals["k0"]}
    )
    stages = data["stage"] if "residual_classes" in model else ["k0"] * N
    weights = pick(["w0"] * t, [f"w{k}" for k in range(t)])
    root = np.column_stack([data[name] for name in weights]).ravel() ** -0.5
    present = ~np.isnan(y.ravel())
    residual = block_diag(*(residuals[stage] for stage in stages)) * np.outer(root, root)

    # A record lacks the columns that none of its traits needs.
    for section, column in zip(sections, ("herd", "sex"), strict=True):
        if str(model["random"]).count(column) + str(sections).count(column) == str(section).count(
            column
        ):
            lacks = np.isnan(y[:, [traits.index(name) for name in section["traits"]]]).all(axis=1)
            data[column] = np.where(lacks, "NA", data[column])
    model |= {"weight": weights, "data": pl.DataFrame(data | dict(zip(traits, y.T, strict=True)))}

    def design(fixed_keys):
        """Fixed groups come after the other fixed effects."""
        x = np.column_stack([fixed[key] for key in fixed_keys])
        if "fixed groups" in kind:
            varies = np.diag(np.diag(genetic.section["covariance"]) > 0)
            x = np.hstack([x, genetic.z @ np.kron(shares, varies)])
        return x

    def twin(fixed_keys=tuple(fixed)):
        x, pairs = design(fixed_keys), [(each.z, each.g) for each in random]
        return Gls(y.ravel()[present], x, pairs, residual[np.ix_(present, present)]), x.shape[1]

    return SimpleNamespace(
        model=model, fixed=fixed, random=random, twin=twin, shares=shares, design=design
    )
