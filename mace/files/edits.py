"""Which national proofs take part in MACE: our rule, and that of Interbull's note of 2012."""

import numpy as np
import polars as pl

from mace.errors import listed, warn
from mace.files.interbull import OWN_TRAIT
from mace.files.tables.table import Table
from mace.options.international import ModelOptions
from ordering.kernel import Array

_MASTITIS_AND_CALVING = ("mas", "dce", "mce", "dsb", "msb")
_LEAST_FOR_THOSE = 50  # daughters or EDC


def edited_out(table: Table, edc: Array, options: ModelOptions) -> dict[str, Array]:
    """The rows to leave out, by reason. Without the edits, a file 300 is only warned of."""
    if not options.edits and not table.record_type:
        return {}
    names = ("status", "type_of_proof", "daughters", "herds")
    status, kind, daughters, herds = (
        table.numbers(name, optional=True) if table.has(name) else np.full(len(table), np.nan)
        for name in names
    )
    failing = {
        "status 20": ("status", (status == 20) & (kind != 21)),
        **_too_few_daughters(table, daughters, edc, options),
        f"under {options.min_herds} herds": ("herds", herds < options.min_herds),
    }
    if options.edits:
        if absent := [name for name in names if not table.has(name)]:
            warn(f"{table.name} has no column {listed(absent)}, so the edits cannot look at those")
        return {reason: rows for reason, (_, rows) in failing.items()}
    for reason, (column, rows) in failing.items():
        table.doubt(
            rows & (edc > 0),
            table.text(column),
            f"counts here, though Interbull may leave out a proof with {reason}. To leave out weak "
            "proofs, add --edits interbull or --edits interbull-2012",
        )
    return {}


def _too_few_daughters(
    table: Table, daughters: Array, edc: Array, options: ModelOptions
) -> dict[str, tuple[str, Array]]:
    """By reason, the column that shows it and the rows. A blank number of daughters is NaN."""
    least, least_edc = options.min_daughters, options.min_edc
    if options.edits != "interbull-2012":
        return {
            f"under {least} daughters": ("daughters", daughters < least),
            f"under {least_edc:g} EDC": ("edc", edc < least_edc),
        }
    columns = (table.text(name) for name in ("trait", OWN_TRAIT) if table.has(name))
    trait = next(columns, pl.Series([options.trait or ""]))
    needs_more = trait.str.to_lowercase().is_in(_MASTITIS_AND_CALVING).to_numpy()
    found: dict[str, tuple[str, Array]] = {}
    for floor in np.unique(needs_more * _LEAST_FOR_THOSE).tolist():
        most, most_edc = max(least, floor), max(least_edc, floor)
        weak = (edc < most_edc) & ~(daughters >= most) & (needs_more == bool(floor))
        reason = f"under {most} daughters and under {most_edc:g} EDC"
        found[reason] = "edc", weak | found.get(reason, ("", False))[1]
    return found
