"""J: a fixed covariate for the difference between the genotyped animals and the founders."""

from dataclasses import replace

import numpy as np

from mace.errors import InputError
from mace.mixed.inverse import unexplained
from mace.national.equations import build_equations
from mace.national.model import AnimalModel, Effect
from mace.national.relationships import GenomicRelationships
from ordering.kernel import Array

_INVISIBLE = 1e-9  # the share of J's sum of squares that the other fixed effects leave


def with_j(model: AnimalModel, genomic: GenomicRelationships) -> tuple[AnimalModel, Array]:
    """The model with J as its last fixed effect, and each node's J: 1 if genotyped, else B1."""
    j = genomic.regress(np.ones((len(genomic.nodes), 1)))[:, 0]
    traits = np.diag(model.genetic_covariance)[: model.n_traits] > 0
    covariate = Effect(
        np.zeros(len(model.observed), dtype=int), 1, j[model.nodes[0]], traits=traits
    )
    extended = replace(model, fixed=[*model.fixed, covariate], has_j=True)

    design = build_equations(replace(extended, random=[])).others[0].design
    columns = design[:, model.n_fixed : extended.n_fixed].toarray()
    left = unexplained(columns, design[:, : model.n_fixed])
    if ((left**2).sum(axis=0) <= _INVISIBLE * (columns**2).sum(axis=0))[traits].any():
        raise InputError(
            "the records cannot tell J from the other fixed effects, as when all recorded animals "
            "are genotyped: remove j_covariate from [genomic]"
        )
    return extended, j
