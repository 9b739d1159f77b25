"""A run beside an earlier one: how well they agree, their trends, and who moved most."""

import numpy as np
from matplotlib.figure import Figure

from mace.pedigrees.ids import positions
from mace.pedigrees.pedigree import Pedigree
from mace.reports import plots
from mace.reports.comparison import Comparison
from mace.reports.numbers import counted, number, style_for
from mace.reports.pages.html import Size, beside, folded, gallery, paragraph, table, tag
from mace.reports.pages.trend import Words, timeline, whole_periods
from ordering.kernel import Array

_MOVERS = 10


def comparison_section(
    comparison: Comparison | None, pedigree: Pedigree, kind: str, words: Words
) -> list[str]:
    """`kind` says what the values' columns are."""
    if comparison is None:
        return []
    styles = {name: style_for(now.std()) for name, (_, now) in comparison.values.items()}
    rows = (
        [name, number(r, ".4f"), number(slope, ".3f"), *(number(x, styles[name]) for x in changes)]
        for name, _, r, slope, *changes in comparison.table(kind).iter_rows()
    )
    header = [kind.capitalize(), "Correlation", "Slope", "Mean change", "SD of the changes"]
    movers = [
        folded(name, _movers(comparison, name, styles[name]), is_open=k == 0)
        for k, name in enumerate(comparison.values)
    ]
    return [
        tag("h2", "Against the earlier run"),
        paragraph(
            f"These are the {counted(len(comparison.ids), words.animal)} that are also in "
            f"{comparison.source}.",
            f"Another {comparison.n_new:,} are new." * bool(comparison.n_new),
            f"The slope is the regression of today's {words.value}s on the earlier ones, which "
            "should be near 1. A change of base shows in the mean change alone.",
        ),
        table(header, rows),
        *_trends(comparison, pedigree, words),
        tag("h3", f"The {words.animal}s that moved most"),
        paragraph("Each move is the change less the mean change."),
        *movers,
    ]


def _trends(comparison: Comparison, pedigree: Pedigree, words: Words) -> list[str]:
    animals, pairs = positions(comparison.ids, pedigree.ids), list(comparison.values.values())
    if (time := timeline(pedigree, animals)) is None:
        return []

    def draw(k: int, size: Size) -> Figure:
        figure, (panel,) = plots.new_figure(size=size)
        before, now = (time.line(animals, values) for values in pairs[k])
        used = now.counts > 0
        panel.plot(time.periods[used], now.means[used], marker="", label="This run")
        panel.plot(time.periods[used], before.means[used], "--", marker="", label="The earlier run")
        panel.set(xlabel=time.name, ylabel=f"Mean {words.value}\n({words.unit})")
        whole_periods(panel)
        panel.legend(frameon=False)
        return figure

    return [
        tag("h3", "The trend in both runs"),
        gallery(list(comparison.values), draw, "The trend in both runs"),
    ]


def _movers(comparison: Comparison, name: str, style: str) -> str:
    before, now = comparison.values[name]
    move = now - before - (now - before).mean()
    order = np.argsort(-move, kind="stable")

    def listed(title: str, animals: Array) -> str:
        rows = (
            [comparison.ids[i], *(number(each[i], style) for each in (before, now, move))]
            for i in animals.tolist()
        )
        return table([title, "Earlier", "Now", "Move"], rows)

    rounding = 1e-9 * abs(now).max()
    up, down = order[move[order] > rounding], order[move[order] < -rounding][::-1]
    if not len(up) + len(down):
        return paragraph("None has moved.")
    return beside([listed("Up", up[:_MOVERS]), listed("Down", down[:_MOVERS])])
