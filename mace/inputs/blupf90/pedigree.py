"""The pedigree of the genetic effects, and the keys that give it BLUPF90's inverse of A."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from mace.files.blupf90.parameters import RandomGroup
from mace.files.pedigree import read_pedigree
from mace.files.tables.table import Table
from mace.inputs.blupf90.records import Records, integers, read_columns
from mace.options.reading import Reading
from mace.pedigrees.ids import positions
from mace.pedigrees.pedigree import Pedigree
from ordering.kernel import Array

_ROUNDING = 1.5  # of a code of inbreeding, which is a whole number made from a rounded F
_NO_ROW = (
    "has no row in the pedigree. BLUPF90 would fit it as a fixed effect, which is not supported: "
    "give it a row"
)


@dataclass(frozen=True)
class CheckedPedigree:
    pedigree: Pedigree
    keys: dict[str, Any]


def check_pedigree(groups: list[RandomGroup], records: Records) -> CheckedPedigree:
    path, kind = groups[0].pedigree, groups[0].kind
    assert path is not None
    for other in groups[1:]:
        if other.kind != kind or not path.samefile(other.pedigree or ""):
            raise other.line.error(
                "a second pedigree is not supported: give all genetic effects one RANDOM_TYPE and "
                "one FILE"
            )
    table = read_columns(path, "pedigree", 3 if kind == "add_animal" else 4)
    animal, *parents = numbers = np.stack([integers(table, column) for column in (1, 2, 3)])
    last, fewest = int(animal.max()), min((g.effects[0] for g in groups), key=lambda e: e.n_levels)
    repeated = ~pl.Series(animal).is_first_distinct()
    table.refuse(repeated, table.text("1"), "has a row already: keep one")
    for column, number in enumerate(numbers, 1):
        cells, grouped = table.text(str(column)), (number > last) & (kind != "add_animal")
        table.refuse((number > 0) & ~grouped & ~np.isin(number, animal), cells, _NO_ROW)
        table.refuse(
            number > fewest.n_levels,
            cells,
            f"is above the {fewest.n_levels:,} levels of effect {fewest.number}: raise that number "
            f"in {fewest.line}",
        )
    _check_records(groups, records, animal, numbers.max())

    # Every number is an id, so none needs a warning that it looks like a code.
    keys: dict[str, Any] = {"columns": ["animal", "sire", "dam"], "unknown": []}
    if numbers.max() > last:
        keys["groups_after"] = last
    if np.isin(np.intersect1d(*parents), animal).any():
        keys["selfing"] = True
    pedigree = read_pedigree(path, Reading(**keys))
    inbreeding = kind != "add_animal" and _has_inbreeding(table, kind, pedigree, animal)
    return CheckedPedigree(pedigree, {"pedigree": path, **keys, "inbreeding": inbreeding})


def _check_records(groups: list[RandomGroup], records: Records, animal: Array, top: int) -> None:
    terms = [(e, term) for group in groups for e in group.effects for term in e.terms]
    for effect, term in terms:
        level = records.levels(effect, term) * records.observed[term.trait]
        records.refuse(
            (level > animal.max()) & (level <= top),
            term.levels,
            "is a group, and a record's effect of a group is not supported: write 0 for an unknown "
            "dam, or give her a number and a row in the pedigree",
        )
        records.refuse((level > 0) & ~np.isin(level, animal), term.levels, _NO_ROW)
    effect, first = terms[0]
    records.refuse(
        records.used & ~np.isin(records.levels(effect, first), animal),
        first.levels,
        "is no animal of the pedigree, and a record without one in the first genetic column is "
        "not supported: give it an animal",
    )


def _has_inbreeding(table: Table, kind: str, pedigree: Pedigree, animal: Array) -> bool:
    """BLUPF90 takes the variance of Mendelian sampling from the code, and we from the parents."""
    code, cells = integers(table, 4), table.text("4")
    rows = positions(pl.Series(animal).cast(pl.String), pedigree.ids)
    known = (pedigree.parents[:, rows] >= 0).sum(axis=0)
    if kind == "add_an_upg":
        problem = "is not 3 minus the number of parents that are animals: correct it"
        table.refuse(code != 3 - known, cells, problem)
        return False
    lineage = pedigree.lineage(inbreeding=True)
    expected = 1000 / lineage.variance[lineage.n_groups + rows]
    wrong = abs(code - expected) > _ROUNDING * np.maximum(expected / 2000, 1) ** 2
    if wrong.any() and (abs(code - 4000 / (4 - known)) <= _ROUNDING).all():
        return False
    table.refuse(
        wrong,
        cells,
        f"is not the code {expected[wrong.argmax()]:.0f} that this pedigree gives. Inbreeding from "
        "elsewhere is not supported: run renumf90 with INBREEDING pedigree",
    )
    return True
