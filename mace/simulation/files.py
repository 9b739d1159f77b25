"""A simulated data set as the three files of `mace solve`, and its true merits."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from factor.memory import require_memory
from mace.errors import InputError, require_choice, require_seed
from mace.files.output import Output, versions
from mace.pedigrees.ids import names_at
from mace.phases import Phases, Progress
from mace.simulation.designs import DESIGNS
from mace.simulation.population import FIRST_YEAR
from mace.simulation.proofs import Simulation, simulate_design

_TABLES = ("pedigree", "proofs", "parameters", "true_merits")
_LEAST_SCALE = 0.001


@dataclass(frozen=True)
class SimulatedData:
    """Each table is the CSV file of its name. `true_merits` is laid out as international.csv."""

    pedigree: pl.DataFrame = field(repr=False)
    proofs: pl.DataFrame = field(repr=False)
    parameters: pl.DataFrame
    true_merits: pl.DataFrame = field(repr=False)


def simulate(
    design: str,
    *,
    scale: float = 1.0,
    seed: int = 1,
    out: Any = None,
    progress: Progress | None = None,
) -> SimulatedData:
    """Simulate "fikse-small" or "fikse-large" with `scale` times the animals of the paper."""
    require_choice("design", design, DESIGNS)
    require_seed(seed)
    if not _LEAST_SCALE <= scale < math.inf:
        raise InputError(f"the scale must be a number of at least {_LEAST_SCALE}, not {scale}")
    shape, phases = DESIGNS[design].scaled(scale), Phases(progress)
    cells = (shape.males + shape.dams_of_one + shape.dams_of_several) * (shape.countries + 10)
    require_memory(40 * cells, "this simulation", "give a smaller --scale")
    names = [f"{name}.csv" for name in _TABLES]
    output = None if out is None else Output(out, names, record="simulation.json")
    with phases("simulating"):
        tables = _tables(simulate_design(shape, seed))
    if output is not None:
        run = {"design": design, "scale": scale, "seed": seed, "versions": versions()}
        output.write(dict(zip(names, tables, strict=True)), run, phases)
    return SimulatedData(*tables)


def _numbered(prefix: Any, count: int) -> pl.Series:
    number = pl.int_range(1, count + 1, eager=True).cast(pl.String)
    return prefix + number.str.zfill(len(str(count)))


def _tables(simulation: Simulation) -> list[pl.DataFrame]:
    population, model = simulation.population, simulation.model
    lineage, records, n_groups = model.lineage, model.records, model.lineage.n_groups
    countries, groups = _numbered("C", model.n_countries), _numbered("G", n_groups)
    sex = pl.Series(["F", "M"]).gather(population.male.astype(int))
    home = countries.gather(population.country)
    ids = _numbered(home + sex, len(sex))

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
