"""The arrays of a MACE run as tables, under the names of its animals, groups and countries."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from mace.international.equations import Equations
from mace.international.estimability import Estimable
from mace.international.model import Model
from mace.pedigrees.pedigree import Pedigree
from ordering.kernel import Array


@dataclass(frozen=True)
class Names:
    model: Model
    pedigree: Pedigree
    countries: pl.Series

    def nodes(self, animals: Array) -> Array:
        return self.model.lineage.n_groups + animals

    def by_country(self, animals: Array, values: Array) -> pl.DataFrame:
        return self.pedigree.table(animals, self.countries.to_list(), values)

    def by_animal(self, of_nodes: Array) -> pl.DataFrame:
        """Every named animal's row of an array that is nodes x countries."""
        return self.by_country(self.pedigree.listed, of_nodes[self.nodes(self.pedigree.listed)])

    def by_pair(self, values: Array) -> pl.DataFrame:
        table = pl.DataFrame(values, schema=self.countries.to_list(), orient="row")
        return table.insert_column(0, self.countries.alias("country"))

    def by_record(self, edc: Array) -> pl.DataFrame:
        """As a proofs file."""
        records = self.model.records
        return pl.DataFrame(
            {
                "animal": self.pedigree.ids.gather(records.node - self.model.lineage.n_groups),
                "country": self.countries.gather(records.country),
                "edc": edc,
                "drp": records.value,
            }
        )

    def of_records(self, table: pl.DataFrame | None, animals: Array) -> Array:
        """Each record's cell of a table `by_country` of these animals, or NaN if there is none."""
        records = self.model.records
        if table is None:
            return np.full(len(records.node), np.nan)
        (row := np.full(self.model.lineage.size, -1))[self.nodes(animals)] = np.arange(len(animals))
        values = table.drop("animal").to_numpy()[row[records.node], records.country]
        return np.where(row[records.node] < 0, np.nan, values)

    def of_proven(self, table: pl.DataFrame) -> pl.DataFrame:
        """The rows of a table `by_animal` that are of bulls with a record."""
        is_proven = np.bincount(self.model.records.node, minlength=self.model.lineage.size) > 0
        return table.filter(is_proven[self.nodes(self.pedigree.listed)])

    def of_effects(self, node: Array, country: Array) -> pl.DataFrame:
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

    def of_equations(self, equations: Equations) -> pl.DataFrame:
        countries = np.arange(len(self.countries))
        node, country = np.nonzero(equations.layout.has_equation)
        return self.of_effects(np.append(0 * countries - 1, node), np.append(countries, country))


def effect_tables(
    names: Names, means: Array, merits: Array, estimable: Estimable
) -> dict[str, pl.DataFrame]:
    n_groups = names.model.lineage.n_groups
    node, country = np.mgrid[-1:n_groups, : len(means)].reshape(2, -1)
    tables = {
        "effects": names.of_effects(node, country).with_columns(
            solution=np.append(means, merits[:n_groups]),
            estimable=np.append(estimable.means, estimable.groups),
        ),
    }
    if names.model.fixed_groups or not estimable.means.all():
        tables["estimable"] = names.by_animal(estimable.proofs)
    return tables
