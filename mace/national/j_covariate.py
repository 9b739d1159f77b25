"""J: a fixed covariate for the difference between the genotyped animals and the founders."""

from dataclasses import replace

import numpy as np

from mace.errors import InputError
from mace.mixed.inverse import unexplained
from mace.national.design import record_design
from mace.national.model import AnimalModel, FixedEffect, genetic_of
from mace.relationships.single_step import Genomic

_INVISIBLE = 1e-9  # the share of J's sum of squares that the other fixed effects leave


def with_j(model: AnimalModel) -> AnimalModel:
    """With J as the last fixed effect. A node's J is 1 if it is genotyped, and otherwise B1."""
    genetic = genetic_of(model)
    genomic = genetic.relationship
    assert isinstance(genomic, Genomic)
    j = genomic.regress(np.ones((len(genomic.nodes), 1)))[:, 0]
    traits = np.diag(genetic.covariance)[: model.n_traits] > 0
    level = np.zeros(len(model.observed), dtype=int)
    covariate = FixedEffect(level, 1, genetic.incidence(0) @ j, traits)
    extended = replace(model, fixed=[*model.fixed, covariate], j=j)

    design = record_design(replace(extended, random=[]))
    columns = design[:, model.n_fixed :].toarray()
    left = unexplained(columns, design[:, : model.n_fixed])
    if ((left**2).sum(axis=0) <= _INVISIBLE * (columns**2).sum(axis=0))[traits].any():
        raise InputError(
            "the records cannot tell J from the other fixed effects, as when all recorded animals "
            "are genotyped: remove j_covariate from [genomic]"
        )
    return extended
