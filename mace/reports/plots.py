"""The one style of all figures: legible in print and to the colour-blind."""

from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

# Okabe and Ito's palette.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^vPX"
GREY = "#999999"


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (4.2, 3.2), **shared: Any
) -> tuple[Figure, Any]:
    """A figure and its axes in a flat array. `size` is of one panel, in inches."""
    figure = Figure(figsize=(columns * size[0], rows * size[1]), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **shared).ravel()
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.set_prop_cycle(color=COLOURS, marker=list(MARKERS))
    return figure, axes


def bars(panel: Any, names: list[str], values: list[float], label: str, best: str = "") -> None:
    """Horizontal bars with their values. The one named `best` stands out."""
    colours = [COLOURS[0] if name == best else GREY for name in names]
    drawn = panel.barh(np.arange(len(names)), values, color=colours, tick_label=names)
    panel.bar_label(drawn, [three_digits(value) for value in values], padding=3)
    panel.set(xlabel=label, ylim=(len(names) - 0.5, -0.5))
    panel.margins(x=0.2)


def three_digits(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:#.3g}"


def save(figure: Figure, path: Path) -> None:
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # text stays text
        figure.savefig(path, dpi=150)
