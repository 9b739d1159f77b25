"""What a run has read, for its record and its user's first check."""

from typing import Any

import numpy as np

from mace.files.formulas import Polynomial
from mace.national.model import AnimalModel, FixedEffect, RandomEffect, has_any
from mace.reports.international import Names
from ordering.kernel import Array


def international_summary(
    names: Names, national: Array | None, left_out: dict[str, int]
) -> dict[str, Any]:
    """Of the proofs as they were given."""
    records = names.model.records
    values = records.value if national is None else national
    return {
        "countries": {
            country: _statistics(values[records.country == k])
            for k, country in enumerate(names.countries)
        },
        "left_out": left_out,
    }


def national_summary(
    model: AnimalModel, traits: list[str], names: list[str], left_out: dict[str, int]
) -> dict[str, Any]:
    """Of a model with the records and covariates as they were given.

    `names` has those of its effects, but for the genetic one.
    """
    effects = list(zip(names, model.fixed, strict=False))
    random = list(zip(names[len(effects) :], model.random, strict=False))
    with_levels: list[tuple[str, str, FixedEffect | RandomEffect]] = [
        ("fixed", name, effect)
        for name, effect in effects
        if effect.is_nested or not effect.is_covariate
    ]
    with_levels += [("random", name, effect) for name, effect in random]
    return {
        "traits": dict(zip(traits, map(_statistics, model.observed.T), strict=True)),
        "covariates": {
            name: _statistics(np.asarray(effect.value)[has_any(model.observed, effect.traits)])
            for name, effect in effects
            if effect.is_covariate
        },
        "effects": [
            {
                "effect": name,
                "kind": kind,
                "levels": effect.n_levels,
                "records": int((np.atleast_2d(effect.level) >= 0).any(axis=0).sum()),
            }
            for kind, name, effect in with_levels
        ],
        "left_out": left_out,
    }


def legendre_ranges(polynomials: list[Polynomial]) -> list[dict[str, Any]]:
    """One for each curve, as its orders share it."""
    curves = {
        (effect, each.column, (*traits,), span): 0 for effect, each, traits, span in polynomials
    }
    return [dict(zip(("effect", "column", "traits", "range"), key, strict=True)) for key in curves]


def _statistics(values: Array) -> dict[str, Any]:
    values = values[~np.isnan(values)]
    measures: dict[str, Any] = {
        "mean": np.mean,
        "sd": lambda x: x.std(ddof=1),
        "min": np.min,
        "max": np.max,
    }
    return {"count": len(values)} | {
        name: float(measure(values)) if len(values) > (name == "sd") else None
        for name, measure in measures.items()
    }


def sampling_summary(pev: Array, standard_error: Array, samples: int) -> dict[str, Any]:
    sampled = (standard_error > 0) & (pev > 0)
    relative = standard_error[sampled] / pev[sampled]
    return {
        "samples": samples,
        "share_sampled": len(relative) / max(1, sampled.size),
        "mean_relative_standard_error": float(relative.sum()) / max(1, len(relative)),
    }
