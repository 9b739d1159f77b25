"""The plot of `mace order`."""

import polars as pl
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from mace.reports import plots


def costs_figure(table: pl.DataFrame) -> Figure:
    figure, axes = plots.new_figure(1, 3, size=(3.6, 3.5), sharey=True)
    names = table["ordering"].to_list()
    best = table.sort("flops", maintain_order=True)["ordering"][0]
    for panel, column, unit, label in (
        (axes[0], "factor_nonzeros", 1e6, "Size of the factor (million non-zeros)"),
        (axes[1], "flops", 1e9, "Work to compute the factor (Gflop)"),
        (axes[2], "seconds", 1, "Time to find the ordering (seconds)"),
    ):
        values = (table[column] / unit).to_list()
        plots.bars(panel, names, values, label, best)
        if max(values) > 20 * min(values) > 0:  # the natural order can be a million times worse
            panel.set(
                xscale="log",
                xlim=(min(values) / 5, max(values) * (max(values) / min(values)) ** 0.5),
            )
    colours = {"The ordering whose factor takes the fewest operations": plots.COLOURS[0]}
    colours |= {"The other orderings": plots.GREY} if len(names) > 1 else {}
    keys = [Patch(color=colour, label=label) for label, colour in colours.items()]
    figure.legend(handles=keys, loc="outside upper center", ncols=2, frameon=False)
    figure.supxlabel(
        "Shorter bars are better. A Gflop is a billion floating-point operations.", fontsize=10
    )
    return figure
