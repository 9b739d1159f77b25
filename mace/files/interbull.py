"""Interbull's fixed-width files 200 (pedigree), 300 (proofs) and 301 (the traits' details).

The layouts are those published in the 2013 revision. Each file becomes a table with our columns.
"""

from collections.abc import Container, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from mace.errors import InputError, listed, nearest
from mace.files.sources import Source, as_path, is_path
from mace.files.tables.cells import MOST_TITLE_LINES
from mace.files.tables.comments import COMMENT
from mace.files.tables.table import Table, read_table
from mace.files.tables.text import read_lines

OWN_TRAIT = "trait of the scale"  # what the column trait is called once it is part of the country
_LINE = "the line"
_UNKNOWN = r"^(.{6}[MFU0 ])?[U0 ]*$"
_EVALUATION = {"breed": (5, 3), "country": (9, 3), "trait": (13, 3)}
# Each field's first column, from 1, and its width.
LAYOUTS = {
    "200": {"animal": (5, 19), "sire": (25, 19), "dam": (45, 19), "birth_year": (65, 8)},
    "300": _EVALUATION
    | {"animal": (17, 19), "type_of_proof": (37, 2), "status": (42, 2)}
    | {"daughters": (44, 8), "herds": (52, 8), "edc": (60, 8), "proof": (76, 10)},
    "301": _EVALUATION | {"h2": (26, 8), "merit": (43, 2)},
}
_BEGINNINGS = {
    "200": r"^200 [A-Z]{3}\w{3}[MF].{12}( |$)",
    "300": r"^300 [A-Z]{3} .{3} .{3} \w{7}",
    "301": r"^301 [A-Z]{3} .{3} .{3} ",
}


@dataclass(frozen=True)
class Choice:
    """Of one evaluation, among those of a file. None will do where the file has only one."""

    breed: str | None = None
    trait: str | None = None

    def within(self, table: Table) -> "Choice":
        """Without what the table has no column for."""
        return Choice(**{name: value for name, value in vars(self).items() if table.has(name)})


def read_either(
    source: Source,
    role: str,
    record: str,
    required: Sequence[str],
    columns: dict[str, str],
    expected: Sequence[str] = (),
) -> Table:
    """An Interbull file of this record type, or else an ordinary table."""
    return with_fields(read_uncut(source, role, record, required, columns, expected))


def read_uncut(
    source: Source,
    role: str,
    record: str,
    required: Sequence[str],
    columns: dict[str, str],
    expected: Sequence[str] = (),
) -> Table:
    """Of an Interbull file only the breed and the trait, beside whole lines for `with_fields`."""
    lines = read_lines(as_path(source)) if is_path(source) else None
    if lines is not None:
        top = lines["text"].head(MOST_TITLE_LINES)
        first = top.filter(~top.str.contains(COMMENT)).head(1)
        for found, beginning in _BEGINNINGS.items():
            if first.str.contains(beginning).any():
                if found != record:
                    raise InputError(
                        f"{source} is an Interbull file {found}, and the {role} must be a file "
                        f"{record}"
                    )
                return _uncut(
                    str(source), lines.filter(~pl.col("text").str.contains(COMMENT)), record
                )
    return read_table(source, role, required, columns, lines=lines, expected=expected)


def chosen_rows(table: Table, choice: Choice, implied: Sequence[str] = ("breed", "trait")) -> Table:
    """Of the `implied` columns, one that is not chosen from must have a single value."""
    for name, wanted in vars(choice).items():
        if not table.has(name) or (wanted is None and name not in implied):
            if wanted is not None:
                raise InputError(f"{table.name} has no column {name} to choose from: drop --{name}")
            continue
        cells = table.text(name)
        present = cells.unique(maintain_order=True)
        if wanted is None:
            if len(present) > 1:
                raise InputError(
                    f"{table.name} has the {name}s {listed(present, 20)}: choose one with --{name}"
                )
            continue
        kept = (cells.str.to_lowercase() == wanted.lower()).to_numpy()
        if not kept.any():
            raise InputError(
                f"{table.name} has no {name} '{wanted}'{nearest(wanted, present)}: choose from "
                f"{listed(present, 20)}"
            )
        table = table.filter(kept)
    return table


def on_scales(table: Table, scales: pl.Series, choice: Choice) -> Table:
    """Where the `scales` are named like CAN:scs, a row's country and trait together name its scale.

    The rows of other traits are left out.
    """
    if choice.trait or not (table.has("trait") and scales.str.contains(":", literal=True).all()):
        return table
    country, trait = table.text("country"), table.text("trait")
    joined = country.zip_with(country.is_in(scales.implode()), country + ":" + trait)
    traits = scales.str.extract(r":([^:]*)$").unique(maintain_order=True)
    kept = trait.str.to_lowercase().is_in(traits.str.to_lowercase().implode()).to_numpy()
    if not kept.any():
        raise InputError(
            f"{table.name} has none of the traits {listed(traits)}, which the parameters name: "
            f"its own are {listed(trait.unique(maintain_order=True), 20)}"
        )
    columns, header = list(table.columns), list(table.header)
    columns[table.located("country")[0]], header[table.located("trait")[0]] = joined, OWN_TRAIT
    return replace(table, header=header, columns=columns).filter(kept)


def _uncut(name: str, lines: pl.DataFrame, record: str) -> Table:
    text = lines["text"]
    cells = _cut(text, record, vars(Choice())) | {_LINE: text}
    numbers = lines["line"].to_numpy()
    if len(odd := (~text.str.contains(_well_spaced(record))).arg_true().to_numpy()):
        fields = _cut(text.gather(odd), record, LAYOUTS[record])
        table = Table(name, list(fields), list(fields.values()), numbers[odd])
        _require_places(table, text.gather(odd), record)
    return Table(name, list(cells), list(cells.values()), numbers, record_type=record)


def _cut(text: pl.Series, record: str, fields: Container[str]) -> dict[str, pl.Series]:
    return {
        field: text.str.slice(first - 1, width).str.strip_chars()
        for field, (first, width) in LAYOUTS[record].items()
        if field in fields
    }


def with_fields(table: Table) -> Table:
    """Any other table stays as it is."""
    if not (record := table.record_type) or _LINE not in table.header:
        return table
    cells = _cut(table.columns[-1], record, LAYOUTS[record])
    table = replace(table, header=list(cells), columns=list(cells.values()))
    for field in {"animal", "sire", "dam"} & set(cells):
        ids = cells[field].alias(field)
        unknown = ids.str.contains(_UNKNOWN)
        table.refuse(
            ~unknown & (ids.str.len_chars() != 19), ids, "is not of 19 characters: correct it"
        )
        cells[field] = ids.zip_with(~unknown, pl.Series([""]))
    if record == "200":
        cells |= {
            "country": cells["animal"].str.slice(3, 3),
            "sex": cells["animal"].str.slice(6, 1),
        }
    if record == "301":  # Fortran's f8.6: without a point, the last six digits are decimals
        implied = (cells["h2"].cast(pl.Int64, strict=False) / 1e6).cast(pl.String)
        cells["h2"] = implied.fill_null(cells["h2"])
    return replace(table, header=list(cells), columns=list(cells.values()))


def _blanks(record: str) -> dict[str, list[int]]:
    """The columns beside each field, from 0. But the numbers of file 300 follow one another."""
    return {
        field: [first + width - 1, *[first - 2] * (field not in ("edc", "proof"))]
        for field, (first, width) in LAYOUTS[record].items()
        if field not in ("status", "daughters", "herds")
    }


def _well_spaced(record: str) -> str:
    """A pattern that spares most lines the closer look. A line may end before its last blank."""
    *blanks, last = sorted({place for places in _blanks(record).values() for place in places})
    middle = "".join(" " if place in blanks else "[ -~]" for place in range(3, last))
    return f"^{record}{middle}( |$)"


def _require_places(table: Table, text: pl.Series, record: str) -> None:
    kind = text.str.slice(0, 4).alias("the beginning")
    table.refuse(kind != f"{record} ", kind, f"is not that of a record {record}: remove the line")
    for field, places in _blanks(record).items():
        first, width = LAYOUTS[record][field]
        table.refuse(
            np.any([text.str.slice(place, 1).str.contains(r"\S") for place in places], axis=0),
            table.columns[table.header.index(field)].alias(field),
            f"does not lie in columns {first} to {first + width - 1}: restore the line's blanks",
        )
