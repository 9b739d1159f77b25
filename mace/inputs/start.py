"""A parameters file as the start of REML: what it must have, and values for what it leaves out."""

from dataclasses import replace

import numpy as np

from mace.errors import listed, warn
from mace.files.parameters import Parameters
from mace.files.proofs import Proofs
from mace.options.correlations import CorrelationOptions
from ordering.kernel import Array

_USUAL_CORRELATION = 0.7  # with higher proofs better everywhere, which only the files can tell


def require_start(given: Parameters, options: CorrelationOptions) -> None:
    layout, n = given.layout, len(given.countries)
    options.require_countries(n, given.source)
    if options.residual == "tied":
        layout.table.refuse(
            ~given.has_sd & ~given.from_h2,
            given.countries,
            "has a residual_variance but no sire_sd, so the ratio that ties them is unknown: give "
            "its sire_sd, give h2 in place of residual_variance, or add --residual free",
        )
    absent = ["sire_sd"] * ("sire_sd" not in layout.places)
    absent += [country for k, country in enumerate(given.countries) if k not in layout.places]
    if absent and layout.unread and not layout.table.headless:
        warn(
            f"{given.source} has no column for {listed(absent)}, and the run does not read "
            f"{listed(layout.unread)}: if those are meant as starting values, rename them"
        )


def require_national_parameters(given: Parameters, evaluations: Array) -> None:
    """Traits are deregressed together under the covariances that made their proofs."""
    together = (evaluations[:, None] == evaluations) & ~np.eye(len(evaluations), dtype=bool)
    lacking = together & ~(given.has_correlation & given.has_sd[:, None])
    given.layout.table.refuse(
        lacking.any(axis=1),
        given.countries,
        "is deregressed together with other traits, which needs their sire_sd and their genetic "
        "correlations: give those of the national evaluation, or give deregressed proofs",
    )


def completed(given: Parameters, proofs: Proofs) -> Parameters:
    """With a value in every empty cell, as when a new country joins those of an earlier run."""
    sire_sd = np.where(given.has_sd, given.sire_sd, _likely_sds(given, proofs))
    residual = given.residual_variance * np.where(given.from_h2, sire_sd / given.sire_sd, 1) ** 2
    known = given.correlations[np.triu(given.has_correlation, 1)]
    usual = known.mean() if known.size else _USUAL_CORRELATION
    correlations = np.where(given.has_correlation, given.correlations, usual)
    return replace(given, correlations=correlations, sire_sd=sire_sd, residual_variance=residual)


def _likely_sds(given: Parameters, proofs: Proofs) -> Array:
    """The SD of a country's proofs, times the share of it that is genetic where SDs are given."""
    by_country = (proofs.value[proofs.country == k] for k in range(len(given.countries)))
    spread = np.array([each.std() if each.size and np.ptp(each) else 0.0 for each in by_country])
    given.layout.table.refuse(
        ~given.has_sd & (spread == 0),
        given.countries,
        f"has no sire_sd, and {proofs.table.name} has no two different proofs from which to "
        "estimate it: give its sire_sd, or remove the country",
    )
    spread /= abs(given.merit)
    known = given.has_sd & (spread > 0)
    return spread * (np.median(given.sire_sd[known] / spread[known]) if known.any() else 1.0)
