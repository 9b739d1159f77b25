"""A checked pedigree as a table, and its summary."""

from typing import Any

import numpy as np
import polars as pl

from factor.relationship.gene_flow import flow_down
from mace.files.tables.codes import UNREADABLE
from mace.files.tables.table import Table
from mace.pedigrees.ids import names_at
from mace.pedigrees.links import PARENTAGE
from mace.pedigrees.pedigree import Pedigree
from ordering.kernel import Array


def ancestors(animals: Pedigree) -> pl.DataFrame:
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


def with_further_columns(table: pl.DataFrame, file: Table, rows: pl.DataFrame) -> pl.DataFrame:
    used = {column for name in ("animal", *PARENTAGE) for column in file.located(name)}
    further = {
        name: cells.gather(rows["row"]).replace("", None)
        for k, (name, cells) in enumerate(zip(file.header, file.columns, strict=True))
        if k not in used
        and name not in table.columns
        and not cells.str.starts_with(UNREADABLE).any()
    }
    return table.join(
        pl.DataFrame({"animal": rows["animal"]} | further), "animal", "left", maintain_order="left"
    )


def completeness(sire: Array, dam: Array) -> dict[str, int]:
    kinds = np.bincount(2 * (sire >= 0) + (dam >= 0), minlength=4).tolist()
    return dict(zip(("no_parent", "dam_only", "sire_only", "both_parents"), kinds, strict=True))


def summarise(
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
