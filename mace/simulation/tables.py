"""A simulated data set as the three files of `mace solve`, and its true merits."""

from typing import Any

import numpy as np
import polars as pl

from mace.pedigrees.ids import names_at
from mace.simulation.population import FIRST_YEAR
from mace.simulation.proofs import Simulation


def numbered(prefix: Any, count: int) -> pl.Series:
    """The names from 1 to `count`, all of one width, after a text or after each of a series."""
    number = pl.int_range(1, count + 1, eager=True).cast(pl.String)
    return prefix + number.str.zfill(len(str(count)))


def as_tables(simulation: Simulation) -> list[pl.DataFrame]:
    population, model = simulation.population, simulation.model
    lineage, records, n_groups = model.lineage, model.records, model.lineage.n_groups
    countries, groups = numbered("C", model.n_countries), numbered("G", n_groups)
    sex = pl.Series(["F", "M"]).gather(population.male.astype(int))
    home = countries.gather(population.country)
    ids = numbered(home + sex, len(sex))

    pedigree = {"animal": ids}
    for name, parent in (("sire", population.sire), ("dam", population.dam)):
        pedigree[name] = names_at(ids, parent)
    for name, node in (("sire", lineage.sire[n_groups:]), ("dam", lineage.dam[n_groups:])):
        pedigree[f"{name}_group"] = names_at(groups, np.where(node < n_groups, node, -1))
    pedigree |= {"sex": sex, "birth_year": pl.Series(FIRST_YEAR + population.year), "country": home}
    proofs = {
        "animal": ids.gather(records.node - n_groups),
        "country": countries.gather(records.country),
        "edc": simulation.edc,
        "drp": records.value,
    }
    parameters = {
        "country": countries,
        "sire_sd": simulation.sire_sd,
        "h2": simulation.heritability,
    }
    return [
        pl.DataFrame(pedigree),
        pl.DataFrame(proofs),
        pl.DataFrame(parameters | dict(zip(countries, simulation.correlations, strict=True))),
        pl.DataFrame({"animal": ids} | dict(zip(countries, simulation.true_proofs.T, strict=True))),
    ]
