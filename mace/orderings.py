"""Comparing the orderings on any symmetric matrix."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import polars as pl
from scipy import sparse

import ordering
from mace import plots
from mace.errors import require_choice, require_seed
from mace.files.matrices import read_matrix
from mace.files.output import Content, Output, describe, versions
from mace.phases import Phases, Progress

_FILES = ("orderings.csv", "orderings.png", "orderings.pdf")


def order(
    matrix: Any,
    *,
    methods: Sequence[str] | None = None,
    seed: int = 0,
    out: Any = None,
    progress: Progress | None = None,
) -> pl.DataFrame:
    """A row for each ordering: its factor's non-zeros and flops, and its own seconds.

    `matrix` is a matrix or the path of a Matrix Market file. `out` gets the table and a plot.
    """
    methods = list(dict.fromkeys(methods or [name for name in ordering.METHODS if name != "auto"]))
    for method in methods:
        require_choice("ordering", method, ordering.METHODS)
    require_seed(seed)
    output = None if out is None else Output(out, _FILES, [matrix], record="orderings.json")
    phases = Phases(progress)
    with phases("reading"):
        pattern = read_matrix(matrix)
    rows = []
    for method in methods:
        with phases("ordering", f"by {method}"):
            ordering.order(sparse.eye_array(3, k=1), method)  # keeps compiling out of the time
            plan = ordering.order(pattern, method, seed=seed)
        rows.append((method, plan.factor_nonzeros, plan.flops, plan.seconds))
    table = pl.DataFrame(rows, ["ordering", "factor_nonzeros", "flops", "seconds"], orient="row")
    if output is not None:
        draw = partial(plots.save, _figure(table))
        files: dict[str, Content] = {
            name: table if name.endswith(".csv") else draw for name in _FILES
        }
        run = {"inputs": describe({"matrix": matrix}), "seed": seed, "versions": versions()}
        output.write(files, run, phases)
    return table


def _figure(table: pl.DataFrame) -> Any:
    figure, axes = plots.new_figure(1, 3, size=(3.6, 3.0), sharey=True)
    names = table["ordering"].to_list()
    best = table.sort("flops", maintain_order=True)["ordering"][0]
    for panel, column, unit, label in (
        (axes[0], "factor_nonzeros", 1e6, "Factor (million non-zeros)"),
        (axes[1], "flops", 1e9, "Factorisation (Gflop)"),
        (axes[2], "seconds", 1, "Ordering (s)"),
    ):
        values = (table[column] / unit).to_list()
        plots.bars(panel, names, values, label, best)
        if max(values) > 20 * min(values) > 0:  # the natural order can be a million times worse
            panel.set(
                xscale="log",
                xlim=(min(values) / 5, max(values) * (max(values) / min(values)) ** 0.5),
            )
    return figure
