"""A figure for each pair of countries, as a coloured square."""

import numpy as np
import polars as pl
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mace.reports import plots
from mace.reports.numbers import number
from ordering.kernel import Array

_MOST_LABELLED = 30  # countries whose cells still have room for a number
_LONGEST_NAME = 12


def as_texts(values: Array, style: str) -> Array:
    texts = [number(each, style) for each in values.ravel().tolist()]
    return np.array(texts).reshape(values.shape)


def heat_map(
    countries: pl.Series, values: Array, labels: Array, colours: str, norm: Normalize, unit: str
) -> Figure:
    """Without the diagonal, which would take up the range of the colours."""
    n = len(countries)
    side = min(1.6 + 0.55 * n, 9.4)
    figure, (panel,) = plots.new_figure(size=(side + 1.0, side))
    others = ~np.eye(n, dtype=bool)
    cells = np.ma.masked_invalid(np.where(others, values, np.nan))
    drawn = panel.imshow(cells, cmap=colours, norm=norm if cells.count() else None, aspect="auto")
    if cells.count() and np.ptp(cells):
        ticks = MaxNLocator(6, integer=values.dtype.kind == "i")
        figure.colorbar(drawn, ax=panel, shrink=0.6, ticks=ticks, label=unit)
    names = [c if len(c) <= _LONGEST_NAME else f"{c[: _LONGEST_NAME - 2]}..." for c in countries]
    size = min(10.0, 230 / n)
    upright = max(map(len, names)) > 3 or n > _MOST_LABELLED
    panel.set_xticks(range(n), names, rotation=90 * upright, fontsize=size, parse_math=False)
    panel.set_yticks(range(n), names, fontsize=size, parse_math=False)
    panel.tick_params(length=0, labeltop=True, labelbottom=False)
    panel.spines[:].set_visible(False)
    if n <= _MOST_LABELLED:
        red, green, blue, opacity = np.moveaxis(drawn.to_rgba(cells), -1, 0)
        is_dark = (0.3 * red + 0.59 * green + 0.11 * blue < 0.5) & (opacity > 0)
        style = {"ha": "center", "va": "center", "fontsize": min(10.0, 165 / n), "in_layout": False}
        for i, j in np.argwhere(others):
            panel.text(j, i, labels[i, j], color="white" if is_dark[i, j] else "black", **style)
    return figure
