"""The plot of `mace order`."""

import polars as pl
from matplotlib.figure import Figure

from mace.reports import plots


def costs_figure(table: pl.DataFrame) -> Figure:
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
