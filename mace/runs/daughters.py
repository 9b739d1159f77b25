"""Each sire's daughters in a national run: the table, and the pedigree that goes with it."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl

from factor.relationship import extract
from mace.errors import InputError, listed, warn
from mace.files.model import ModelFile
from mace.files.records import Records
from mace.inputs.national import Inputs
from mace.inputs.places import is_of_sires
from mace.national.model import genetic_of
from mace.national.results import daughters
from mace.national.results.phenotypic import offspring_column
from mace.national.solving.solution import ModelSolution
from mace.options.submission import DaughterOptions
from mace.pedigrees.ids import names_at, positions
from mace.pedigrees.pedigree import Pedigree
from ordering.kernel import Array

TABLES = ("daughters", "sires_pedigree")


class Herds(NamedTuple):
    source: str
    level: Array  # records x traits; -1 where it is not known


def require_sires(file: ModelFile, asked: DaughterOptions) -> None:
    """Before any data are read."""
    if asked.daughters and not file.has_sires:
        raise InputError("--daughters needs a genetic effect on a pedigree, and the model has none")
    if asked.daughters and file.foreign:
        raise InputError("--daughters tells of the national records alone: remove [foreign]")


def is_animal_model(file: ModelFile, inputs: Inputs) -> bool:
    """Whether the first genetic column holds the animal that made the record."""
    genetic = genetic_of(inputs.given)
    is_single = genetic.shares[0].weight == 1 and sum(not s.column for s in genetic.shares) == 1
    return is_single and not (is_of_sires(file, inputs.given) or offspring_column(genetic))


def read_herds(file: ModelFile, inputs: Inputs, records: Records, column: str | None) -> Herds:
    if not is_animal_model(file, inputs):
        raise InputError(
            f"{file.name}: --daughters needs an animal model, whose first genetic column is the cow"
        )
    model, table = inputs.given, records.table
    if column or table.has("herd"):
        cells = table.levels(column := column or "herd", inputs.reading.missing_codes(column))
        level = positions(cells, cells.drop_nulls().unique())
        return Herds(column, np.broadcast_to(level[:, None], model.observed.shape))
    places = (daughters.contemporary_class(model, k) for k in range(model.n_traits))
    source = listed(dict.fromkeys(inputs.named[k].name for k in places))
    warn(
        f"{table.name} has no column herd, so the levels of {source} are counted as a sire's "
        "herds. If that is not right, name the column with --herd"
    )
    return Herds(source, daughters.contemporary_groups(model))


def daughter_results(
    inputs: Inputs, solution: ModelSolution, columns: dict[str, tuple[Array, float]], herds: Herds
) -> tuple[dict[str, pl.DataFrame], dict[str, Any]]:
    """The tables, and their part of the record. A column has its function and its base."""
    model, x, pedigree = solution.model, solution.solved.x, inputs.pedigree
    genetic = genetic_of(model)
    lineage, functions = genetic.pedigree.lineage, np.array([f for f, _ in columns.values()])
    given = model, solution.form.equations.records, x, solution.values(genetic, x), functions
    deviations, cow = daughters.yield_deviations(*given), genetic.level[0]
    variances = np.einsum("ij,jk,ik->i", functions, genetic.covariance, functions)
    is_own, parts, traits = daughters.of_own_merit(model, functions) & (variances > 0), [], {}
    for k, (label, (function, base)) in enumerate(columns.items()):
        if not is_own[k]:
            continue
        records, edc, h2, _ = daughters.contributions(model, function)
        trait = function.reshape(-1, model.n_traits).any(axis=0)
        row, column = np.nonzero(~np.isnan(model.observed) & trait & records[:, None])
        pairs = {"sire": lineage.sire[cow[row]], "cow": cow[row], "herd": herds.level[row, column]}
        counts = (
            pl.DataFrame(pairs)
            .filter(pl.col("sire") >= lineage.n_groups)
            .group_by("sire")
            .agg(
                daughters=pl.col("cow").n_unique(),
                herds=pl.col("herd").filter(pl.col("herd") >= 0).n_unique(),
            )
        )
        sire = counts["sire"].to_numpy()
        figures = {"dyd": deviations[sire, k] - base, "edc": edc[sire]}
        parts.append(counts.with_columns(trait=pl.lit(label), **figures).fill_nan(None))
        traits[label] = {"h2": h2, "genetic_sd": float(np.sqrt(variances[k]))}
    if not sum(map(len, parts)):
        warn("no recorded animal has a known sire, so there are no daughters to list")
        return {}, {}
    rows = pl.concat(parts).sort("sire", maintain_order=True)
    sires = rows["sire"].to_numpy() - lineage.n_groups
    table = rows.select(pedigree.ids.gather(sires), "trait", "daughters", "herds", "dyd", "edc")
    tables = dict(zip(TABLES, (table, _ancestors(pedigree, np.unique(sires))), strict=True))
    return tables, {"daughters": {"herds": herds.source, "traits": traits}}


def _ancestors(pedigree: Pedigree, sires: Array) -> pl.DataFrame:
    sire, dam, places, kept = extract(pedigree.parents[0], pedigree.parents[1], sires)
    ids, is_male = pedigree.ids.gather(kept), np.isin(np.arange(len(kept)), [*places, *sire])
    if ids.null_count():
        warn(
            "Interbull's pedigree has no place for a maternal grandsire whose daughter has no id, "
            "so sires_pedigree.csv leaves such links out: give the dams in the pedigree"
        )
    table = {"animal": ids, "sire": names_at(ids, sire), "dam": names_at(ids, dam)}
    born = pl.Series(pedigree.born[kept], nan_to_null=True).cast(pl.Int64)
    table |= {"sex": pl.Series(["F", "M"]).gather(is_male.astype(int)), "birth_year": born}
    return pl.DataFrame(table).drop_nulls("animal")
