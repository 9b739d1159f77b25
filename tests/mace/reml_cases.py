"""Small models with simulated records, each with its dense likelihood and a way to estimate it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import get_args

import numpy as np
import polars as pl

from mace.files.model import read_model
from mace.inputs import international as international_inputs
from mace.inputs import national as national_inputs
from mace.international import variances as international_variances
from mace.international.reductions import Reductions
from mace.national import variances as national_variances
from mace.national.covariates import standardise
from mace.national.model import Wanted
from mace.national.solving.route import choose_route
from mace.options.international import ModelOptions, Reduce
from mace.options.national import Options
from mace.options.reading import DataReading
from mace.options.reml import RemlOptions
from mace.phases import Phases
from tests.mace import model_cases
from tests.reference.international import random_case, sire_mgs_form, with_a_dam_for_each_bull
from tests.reference.reml import Reml, mace_reml, parts, pattern, regression

NATIONAL = (*model_cases.KINDS, "single-step, random groups", "single-step, fixed groups, J")
MACE = (
    "MACE",
    "MACE, free",
    "MACE, factors",
    "MACE, fixed groups",
    "MACE, ridge, free",
    "MACE, sire-MGS",
    "MACE, deregressed",
    "MACE, deregressed, free",
    "MACE, deregressed, ridge",
)
KINDS = NATIONAL + MACE
REDUCTIONS = get_args(Reduce)


@dataclass
class Problem:
    truth: list
    twin_at: Callable  # of the matrices, on which deregressed records depend
    _estimate: Callable
    replicate: Callable  # from a generator, to the same problem with new records

    def estimate(self, start=None, journal=None, method="exact", samples=None, seed=0, **others):
        options = RemlOptions(method, samples, seed, others.pop("max_rounds", 200))
        return self._estimate(start, options, journal, **others)

    def log_likelihood(self, matrices):
        return self.twin_at(matrices).log_likelihood(matrices)


def random_problem(seed, kind, unit=1.0, most=20):
    """With `most` parameters or fewer. Another `unit` changes nothing but the records' scale."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    return (_random_mace if kind in MACE else _random_national)(rng, kind, unit, most)


def _random_national(rng, kind, unit, most):
    while True:
        choices = rng.integers(10**9), kind, unit ** np.array([1, -1, 0])
        mean_age, grouped = rng.choice([3, 2000]), rng.choice([0.8, 1])
        case = model_cases.combined_model(*choices, mean_age, grouped)
        regressors = [each.section["regressors"] for each in case.random]
        # The dense information is no judge of a random slope so far from its origin.
        if mean_age > 3 and ["1", "age"] in regressors:
            continue
        if "J" in kind and regressors[-1] != ["1"]:
            continue
        for each in case.random:
            each.section["covariance"] *= 16  # to the size of the residual
        sizes = np.array([np.count_nonzero(np.diag(each)) for each in _matrices(case.model)])
        structures = rng.choice(["unstructured", "diagonal", "held"], len(sizes), p=[0.6, 0.2, 0.2])
        structures[: len(sizes) - len(case.random)] = structures[0]
        counts = np.where(structures == "diagonal", sizes, sizes * (sizes + 1) // 2)
        if 0 < counts[structures != "held"].sum() <= most:
            places = [among_all_traits(each.section, case.model["traits"]) for each in case.random]
            if all(len(each.T) <= 6 for each in places):
                break
    classes_first = sorted(
        case.fixed, key=lambda key: any(c in key[0] for c in ("age", "dim", "J"))
    )
    effects = [
        (each.z.reshape(len(each.z), -1, len(own)) @ own, each.related)
        for each, own in zip(case.random, places, strict=True)
    ]
    return national_problem(case.model, case.design(classes_first), effects, structures, rng)


def among_all_traits(section, traits):
    """REML's matrices have rows of zeros for the traits that an effect is not for."""
    own = np.eye(len(traits))[[traits.index(name) for name in section.get("traits", traits)]]
    return np.kron(np.eye(len(section["covariance"]) // len(own)), own)


def _matrices(model):
    residual = model["residual"]
    matrices = list(residual.values()) if isinstance(residual, dict) else [residual]
    for section in model["random"] + ([model["genetic"]] if "genetic" in model else []):
        places = among_all_traits(section, model["traits"])
        matrices.append(places.T @ section["covariance"] @ places)
    return [np.array(each, float) for each in matrices]


def national_problem(model, x, effects, structures, rng):
    """The model's covariances are the truth, and its records only tell which are missing.

    `x`, and the Z of each pair of Z and relationships in `effects`, go by record and then trait.
    """
    data, traits, truth = model["data"], model["traits"], _matrices(model)
    truth = [
        np.diag(np.diag(matrix)) if structure == "diagonal" else matrix
        for matrix, structure in zip(truth, structures, strict=True)
    ]
    y = data.select(traits).to_numpy().copy()
    record, trait = np.nonzero(~np.isnan(y))
    weight = np.column_stack([data[c] for c in model["weight"]]) if "weight" in model else y**0
    own = np.zeros((len(record), *y.shape))
    own[range(len(record)), record, trait] = weight[record, trait] ** -0.5
    classes = [np.ones(len(y))]
    if "residual_classes" in model:
        classes = [data[model["residual_classes"]].to_numpy() == k for k in model["residual"]]
    all_parts = [parts(own, np.diag(1.0 * each)) for each in classes]
    all_parts += [parts(z.reshape(len(z), len(related), -1), related) for z, related in effects]
    variances = [np.diag(matrix) for matrix in truth]
    patterns = [pattern(s, v > 0) for s, v in zip(structures, variances, strict=True)]
    units = [np.where(each > 0, each, 1) ** 0.5 for each in variances]
    twin = Reml(y[record, trait], x, all_parts, patterns, units)

    def simulated(rng):
        values = y.copy()
        values[record, trait] = twin.simulated(rng, truth) + 50 * units[0][trait]
        return values

    y = simulated(rng)

    file = read_model(model | {"data": data.with_columns(pl.DataFrame(y, traits, orient="row"))})
    inputs = national_inputs.read_inputs(file, DataReading(), Phases(None))
    placeholders = [
        matrix if structure == "held" else np.diag(1.0 * (np.diag(matrix) > 0))
        for matrix, structure in zip(truth, structures, strict=True)
    ]

    def estimate(standardised, start, options, journal):
        started = national_variances.with_covariances(standardised.model, start or placeholders)
        wanted = [Wanted(str(s), bool(start) or s == "held") for s in structures]
        pairs = zip(started.random, wanted[len(started.residuals) :], strict=True)
        random = [replace(effect, wanted=each) for effect, each in pairs]
        return national_variances.estimate_variances(
            replace(standardised, model=replace(started, random=random, residual_wanted=wanted[0])),
            choose_route(file.features, Options(), "reml"),
            options,
            Phases(None),
            journal,
        )

    def problem(y):
        own = replace(twin, y=y[record, trait])
        standardised = standardise(replace(inputs.given, observed=y))
        return Problem(
            truth,
            lambda matrices: own,
            partial(estimate, standardised),
            lambda rng: problem(simulated(rng)),
        )

    return problem(y)


def _random_mace(rng, kind, unit, most):
    countries = rng.integers(4, 6) if "factors" in kind else rng.integers(2, 4 + (most > 12))
    groups = 3 if "groups" in kind or "ridge" in kind else rng.choice([0, 3])
    case = random_case(rng, 140, countries, groups, grouped=rng.choice([0.8, 1]), reach=40)
    signs = np.where(rng.random(countries) < 0.2, -1, 1)
    case.correlations = case.correlations ** rng.choice([1, 3, 3]) * np.outer(signs, signs)
    case.sd, case.residual = case.sd * unit, case.residual * unit**2
    case.edc = np.exp(rng.uniform(0, 5, len(case.edc)))
    if "sire-MGS" in kind:
        with_a_dam_for_each_bull(case, rng)
    return mace_problem(
        case,
        rng,
        sire_mgs="sire-MGS" in kind,
        deregressed="deregressed" in kind,
        reduce=rng.choice(REDUCTIONS),
        fixed="fixed groups" in kind,
        ridge=0.1 / unit**2 if "ridge" in kind else None,
        inbreeding=bool(rng.random() < 0.7),
        free_residual="free" in kind,
        factors=int(countries - 3) if "factors" in kind else None,
    )


def mace_problem(case, rng, sire_mgs=False, deregressed=False, reduce="klei+ms+dam", **model):
    """The case's parameters are the truth. `model` has the options of `mace_reml`."""
    truth = [case.correlations * np.outer(case.sd, case.sd), np.diag(case.residual)]
    truth += [np.eye(len(case.sd)) / model["ridge"]] if model.get("ridge") else []
    twin = mace_reml(case, **model)

    def simulated(rng):
        values = twin.simulated(rng, truth) + 20 * case.sd[case.country]
        return regression(twin, case, truth) @ values if deregressed else values

    given = simulated(rng)
    pedigree, proofs, parameters = replace(case, drp=given).frames()
    sources = {
        "pedigree": sire_mgs_form(pedigree) if sire_mgs else pedigree,
        "proofs": proofs.rename({"drp": "proof"} if deregressed else {}),
        "parameters": parameters,
    }
    chosen = ModelOptions(
        groups="fixed" if model.get("fixed") else "random",
        group_ridge=model.get("ridge"),
        inbreeding=model.get("inbreeding", True),
        deregress=deregressed,
    )
    inputs = international_inputs.read_inputs(
        sources, chosen, DataReading(), Phases(None), deregressed=False
    )
    is_free, ratio = model.get("free_residual", False), case.residual / case.sd**2

    def estimate(proofs, start, options, journal, reduce=reduce):
        genetic = start[0] if start else np.eye(len(ratio))
        residual = (
            np.diag(start[1]) if start and is_free and not deregressed else ratio * np.diag(genetic)
        )
        records = inputs.model.records
        records = replace(records, value=proofs, variance=residual[records.country] / inputs.edc)
        return international_variances.estimate_covariances(
            replace(inputs.model, genetic_covariance=genetic, records=records),
            inputs.edc,
            proofs if deregressed else None,
            Reductions.parse(reduce),
            international_variances.Wanted(is_free, model.get("factors"), bool(start)),
            options,
            Phases(None),
            journal,
        )

    def twin_at(proofs, matrices):
        tied = [matrices[0], np.diag(ratio * np.diag(matrices[0])), *matrices[2:]]
        y = np.linalg.solve(regression(twin, case, tied), proofs) if deregressed else proofs
        return replace(twin, y=y)

    def problem(proofs):
        return Problem(
            truth,
            partial(twin_at, proofs),
            partial(estimate, proofs),
            lambda rng: problem(simulated(rng)),
        )

    return problem(given)
