"""Pictures of the permuted equations and of their factor, on a coarse grid."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from scipy import sparse

from experiments.fikse.orderings import plan_for
from factor.scaled import scaled_copy
from factor.supernodal.places import trace
from factor.supernodal.symbolic import lay_out
from mace.reports.plots import COLOURS, new_figure, three_digits
from ordering.graph import as_graph
from ordering.kernel import Array
from ordering.plan import plan_and_tree

CORNER = 0.06  # of the equations: the last, where the factor is dense
_BINS = 96  # along a side
_DECADES = 6  # of density that the nine shades span


def pictures(matrix: sparse.csr_array, method: str) -> dict[str, Any]:
    graph, n = as_graph(matrix), matrix.shape[0]
    plan, tree = plan_and_tree(graph, plan_for(matrix, method).permutation, seed=0)
    layout = lay_out(tree, merge=False, fringe=0)
    scaled = scaled_copy(matrix)[1]
    panels, position = trace(layout, scaled.start, scaled.columns)[0], layout.position
    # Without merging, every column of a supernode has all its rows from the diagonal down.
    leading, supernode = np.unique(panels.leading, return_inverse=True)
    owner = np.repeat(np.arange(len(leading)), (panels.row_end - panels.row_start)[leading])

    def bins(side: int) -> Array:
        """Of the last `side` positions. One more bin takes the earlier ones."""
        return np.where(np.arange(n) < n - side, _BINS, (np.arange(n) - n + side) * _BINS // side)

    def tally(first: Array, second: Array) -> sparse.csr_array:
        shape = max(_BINS, int(first.max())) + 1, _BINS + 1
        return sparse.csr_array((np.ones(len(first)), (first, second)), shape)

    def factor(side: int) -> list[str]:
        rows, columns = (
            tally(owner, bins(side)[panels.rows]),
            tally(supernode[panels.of_column], bins(side)),
        )
        return _shades(np.tril((rows.T @ columns).toarray()), side)

    corner = min(n, max(_BINS, round(CORNER * n)))
    equations = tally(*(bins(n)[position[index]] for index in matrix.tocoo().coords))
    return {
        "size": n,
        "factor_nonzeros": plan.factor_nonzeros,
        "equations": _shades(equations.toarray(), n),
        "factor": factor(n),
        "corner": factor(corner),
        "corner_size": corner,
    }


def _shades(counts: Array, side: int) -> list[str]:
    """A digit a cell: 0 is empty, and 1 to 9 span `_DECADES` up to full."""
    density = counts[:_BINS, :_BINS] / (side / _BINS) ** 2
    level = np.ceil(9 * (1 + np.log10(np.maximum(density, 1e-300)) / _DECADES))
    digits = np.where(density > 0, np.clip(level, 1, 9), 0).astype(int)
    return ["".join(map(str, row)) for row in digits]


def draw(rows: dict[str, Any]) -> Figure:
    """A column for each ordering's row."""
    has_corners = all("corner" in row for row in rows.values())
    parts = ("equations", "factor", "corner")[: 2 + has_corners]
    figure, axes = new_figure(len(parts), len(rows), size=(2.2, 2.45), sharey="row")
    shades = colormaps["viridis_r"].resampled(9).with_extremes(under="white")
    for i, (method, row) in enumerate(rows.items()):
        end, side = row["size"] / 1000, row.get("corner_size", 0) / 1000
        factor = f"factor: {three_digits(row['factor_nonzeros'] / 1e6)} million"
        titles = f"{method}\nequations", factor, "its last corner"
        for panel, part, title in zip(axes[i :: len(rows)], parts, titles, strict=False):
            level = np.array([list(line) for line in row[part]], dtype=float)
            first = end - side if part == "corner" else 0
            image = panel.imshow(
                _DECADES * ((level - 0.5) / 9 - 1),
                shades,
                vmin=-_DECADES,
                vmax=0,
                extent=(first, end, end, first),
                interpolation="nearest",
            )
            if part == "factor" and has_corners:
                panel.add_patch(
                    Rectangle(
                        (end - side,) * 2,
                        side,
                        side,
                        fill=False,
                        color=COLOURS[1],
                        clip_on=False,
                        zorder=3,
                    )
                )
            panel.set_title(title, fontsize=10)
            panel.spines[:].set_visible(True)
    figure.supxlabel("Equation (thousands)", fontsize=10)
    figure.supylabel("Equation (thousands)", fontsize=10)
    figure.colorbar(image, ax=axes, label="Share of non-zeros (log10)", shrink=0.8, pad=0.01)
    return figure
