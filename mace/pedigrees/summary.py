"""`mace.pedigree`: check a pedigree, summarise it, and write it sorted."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl
from scipy import sparse

from factor.relationship import inbreeding
from factor.relationship.coefficients import henderson_inverse, mendelian_variances
from factor.relationship.gene_flow import flow_down
from factor.relationship.parents import generations
from mace.files.matrices import matrix_market
from mace.files.output import Content, Output, describe, for_spreadsheet, versions
from mace.files.pedigree import pedigree_rows, read_pedigree_table
from mace.files.reading import Reading
from mace.files.table import Source, Table
from mace.limits import require_traceable
from mace.pedigrees.faults import refuse_complete_inbreeding
from mace.pedigrees.ids import names_at
from mace.pedigrees.links import PARENTAGE
from mace.pedigrees.pedigree import Pedigree, build_pedigree
from mace.pedigrees.repair import mend
from mace.phases import Phases, Progress
from ordering.kernel import Array

_TABLE, _INVERSE, _CHANGES = "pedigree.csv", "a_inverse.mtx", "changes.csv"


@dataclass(frozen=True)
class CheckedPedigree:
    """`table` has parents first, and the rows of `a_inverse` follow it."""

    summary: dict[str, Any]
    table: pl.DataFrame = field(repr=False)
    a_inverse: sparse.csr_array | None = field(repr=False)
    changes: pl.DataFrame | None = field(default=None, repr=False)


def pedigree(
    source: Source,
    *,
    out: Any = None,
    inverse: bool = False,
    repair: bool = False,
    progress: Progress | None = None,
    **reading: Any,
) -> CheckedPedigree:
    """Check and sort a pedigree, with each animal's generation and inbreeding.

    With `inverse`, also make the inverse of A, with inbreeding and without groups. With `repair`,
    mend the faults, and keep the file's further columns. `reading` has the flags for reading files.
    """
    chosen, phases = Reading.of(reading), Phases(progress)
    names = [_TABLE, _INVERSE, _CHANGES]
    output = None if out is None else Output(out, names, [source], "pedigree.json")
    with phases("reading"):
        file = read_pedigree_table(source, chosen)
        rows, changes = pedigree_rows(file, chosen), None
        if repair:
            rows, changes = mend(rows, selfing=chosen.selfing)
            changes = changes.select(
                pl.Series(file.unit, file.lines[changes["row"]]), pl.exclude("row")
            )
        animals = build_pedigree(rows, file.where, chosen)
        require_traceable(animals.parents, "evaluate without inbreeding")
    with phases("inbreeding"):
        sire, dam = animals.parents
        named = animals.ids.is_not_null().to_numpy()
        coefficient, generation = inbreeding(sire, dam), generations(sire, dam)
        table = _ancestors(animals).with_columns(generation=generation, inbreeding=coefficient)
        table = table.filter(named)
        if repair:
            table = _with_further_columns(table, file, rows)
        summary = _summary(animals, named, generation[named], coefficient[named])
    matrix = None
    if inverse:
        with phases("inverting", "A"):
            variance = mendelian_variances(sire, dam, coefficient)
            refuse_complete_inbreeding(variance, animals.ids)
            matrix = _without_implied(henderson_inverse(sire, dam, variance), named)
    if output is not None:
        files: dict[str, Content] = {_TABLE: table}
        if changes is not None:
            files[_CHANGES] = for_spreadsheet(changes)
        if inverse:
            files[_INVERSE] = matrix_market(matrix)
        run = {"inputs": describe({"pedigree": source}), "versions": versions(), "summary": summary}
        output.write(files, run, phases)
    return CheckedPedigree(summary, table, matrix, changes)


def _ancestors(animals: Pedigree) -> pl.DataFrame:
    """The columns of a pedigree file. An implied dam turns back into mgs and mgd."""
    dam = animals.parents[1]
    implied = (dam >= 0) & animals.ids.is_null().to_numpy()[dam]
    columns = {"animal": animals.ids}
    for suffix, index, names in (
        ("", animals.parents, animals.ids),
        ("_group", animals.groups, animals.group_names),
    ):
        index = np.vstack([index, np.where(implied, index[:, dam], -1)])
        for ancestor, at in zip(("sire", "dam", "mgs", "mgd"), index, strict=True):
            if (at >= 0).any() or (not suffix and ancestor in ("sire", "dam")):
                columns[ancestor + suffix] = names_at(names, at)
    return pl.DataFrame(columns)


def _with_further_columns(table: pl.DataFrame, file: Table, rows: pl.DataFrame) -> pl.DataFrame:
    used = {column for name in ("animal", *PARENTAGE) for column in file.located(name)}
    further = {
        name: cells.gather(rows["row"]).replace("", None)
        for k, (name, cells) in enumerate(zip(file.header, file.columns, strict=True))
        if k not in used and name not in table.columns
    }
    return table.join(
        pl.DataFrame({"animal": rows["animal"]} | further), "animal", "left", maintain_order="left"
    )


def _without_implied(inverse: sparse.csr_array, named: Array) -> sparse.csr_array:
    """Absorb the implied dams. No two of them are neighbours, so their block is diagonal."""
    if named.all():
        return inverse
    links = inverse[named][:, ~named]
    absorbed = links @ sparse.diags_array(1 / inverse.diagonal()[~named]) @ links.T
    return inverse[named][:, named] - absorbed


def completeness(sire: Array, dam: Array) -> dict[str, int]:
    kinds = np.bincount(2 * (sire >= 0) + (dam >= 0), minlength=4).tolist()
    return dict(zip(("no_parent", "dam_only", "sire_only", "both_parents"), kinds, strict=True))


def _summary(
    animals: Pedigree, named: Array, generation: Array, coefficient: Array
) -> dict[str, Any]:
    sire, dam = animals.parents
    # Each known ancestor adds its share of genes, so a complete generation adds 1.
    equivalent = (animals.parents >= 0).mean(axis=0)[:, None].copy()
    flow_down(sire, dam, equivalent)
    return {
        "animals": int(named.sum()),
        "parents_without_a_row": int(named.sum()) - animals.n_rows,
        "sires": len(np.unique(sire[sire >= 0])),
        "dams": int(named[np.unique(dam[dam >= 0])].sum()),
        "groups": len(animals.group_names),
        **completeness(sire[named], dam[named]),
        "most_generations": int(generation.max()),
        "mean_generations": float(generation.mean()),
        "mean_complete_generation_equivalents": float(equivalent[named].mean()),
        "inbred_animals": int((coefficient > 0).sum()),
        "mean_inbreeding": float(coefficient.mean()),
        "highest_inbreeding": float(coefficient.max()),
    }
