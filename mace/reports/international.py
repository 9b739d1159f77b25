"""The arrays of a MACE run as tables, under the names of its animals, groups and countries."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from mace.international.connections import conversion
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


def proof_tables(
    names: Names, means: Array, merits: Array, estimable: Estimable
) -> dict[str, pl.DataFrame]:
    n_groups = names.model.lineage.n_groups
    node, country = np.mgrid[-1:n_groups, : len(means)].reshape(2, -1)
    proofs = means + merits
    tables = {
        "international": names.by_animal(proofs),
        "conversions": _conversions(names, proofs),
        "effects": names.of_effects(node, country).with_columns(
            solution=np.append(means, merits[:n_groups]),
            estimable=np.append(estimable.means, estimable.groups),
        ),
    }
    if names.model.fixed_groups or not estimable.means.all():
        tables["estimable"] = names.by_animal(estimable.proofs)
    return tables


def _conversions(names: Names, proofs: Array) -> pl.DataFrame:
    """Among the countries that have records."""
    recorded, parts = np.unique(names.model.records.country), []
    for source in recorded.tolist():
        fit = conversion(names.model, proofs, source)
        part = {
            "from": names.countries[source],
            "to": names.countries,
            "intercept": fit.intercept,
            "slope": fit.slope,
            "bulls": fit.bulls,
            "slope_from": "proofs" if fit.fitted else "parameters",
        }
        parts.append(pl.DataFrame(part)[recorded[recorded != source]])
    return pl.concat(parts)
