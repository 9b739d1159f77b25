"""The three files of a MACE run, joined into its model."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from mace.files.parameters import read_parameters
from mace.files.pedigree import read_pedigree, warn_of_founders
from mace.files.proofs import read_proofs
from mace.files.table import Source
from mace.international.model import Model, Records
from mace.international.options import Options
from mace.pedigrees.ids import positions
from mace.pedigrees.pedigree import Pedigree
from ordering.kernel import Array


@dataclass(frozen=True)
class Inputs:
    """A model with the names of its parts."""

    model: Model
    pedigree: Pedigree
    countries: pl.Series

    def nodes(self, animals: Array) -> Array:
        return self.model.lineage.n_groups + animals

    def by_country(self, animals: Array, values: Array) -> pl.DataFrame:
        return self.pedigree.table(animals, self.countries.to_list(), values)

    def effect_names(self, node: Array, country: Array) -> pl.DataFrame:
        """The columns effect, id and country, for nodes. Node -1 is the country's mean."""
        kind = np.searchsorted([0, self.model.lineage.n_groups], node, side="right")
        ids = pl.concat(
            [pl.Series([None], dtype=pl.String), self.pedigree.group_names, self.pedigree.ids]
        )
        return pl.DataFrame(
            {
                "effect": pl.Series(["mean", "group", "animal"]).gather(kind),
                "id": ids.gather(node + 1),
                "country": self.countries.gather(country),
            }
        )


def read_inputs(pedigree: Source, proofs: Source, parameters: Source, options: Options) -> Inputs:
    variances = read_parameters(parameters)
    proven = read_proofs(proofs, variances)
    animals = read_pedigree(pedigree, founders=proven.animal)
    warn_of_founders(animals, proven.animal, f"bulls in {proven.source}")
    lineage = animals.lineage(inbreeding=options.inbreeding)
    records = Records(
        node=lineage.n_groups + positions(proven.animal, animals.ids),
        country=proven.country,
        value=proven.drp,
        variance=variances.residual_variance[proven.country] / proven.edc,
    )
    fixed = options.groups == "fixed"
    model = Model(lineage, records, variances.genetic_covariance, fixed, options.group_ridge)
    return Inputs(model, animals, variances.countries)
