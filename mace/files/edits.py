"""Interbull's rules on which national proofs take part in MACE."""

import numpy as np

from mace.errors import listed, warn
from mace.files.table import Table
from mace.options.international import ModelOptions
from ordering.kernel import Array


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
        f"under {options.min_daughters} daughters": (
            "daughters",
            daughters < options.min_daughters,
        ),
        f"under {options.min_edc:g} EDC": ("edc", edc < options.min_edc),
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
            f"counts here, but Interbull leaves out a proof with {reason}. To do so too, add "
            "--edits interbull",
        )
    return {}
