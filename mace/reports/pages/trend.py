"""The genetic trend: mean breeding values or proofs by year of birth, or else by generation."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from factor.relationship.parents import generations
from mace.pedigrees.pedigree import Pedigree
from mace.reports import plots
from mace.reports.numbers import counted, number, style_for
from mace.reports.pages.html import Size, folded, gallery, paragraph, table, tag
from ordering.kernel import Array

_GENERATION = (
    "An animal without known parents is of generation 0, and any other is one generation after "
    "its later parent. That also reflects how much of its pedigree is known, so it is only a rough "
    "measure of time. For a trend by year, give the pedigree a column birth_year."
)
_YEAR = "Year of birth"
_MOST_MARKED = 40  # points that can be told apart


class Words(NamedTuple):
    animal: str
    value: str
    unit: str
    what: str  # sentences that say what a figure shows


class Line(NamedTuple):
    """For each period from the first to the last. A period without animals has the mean NaN."""

    counts: Array
    means: Array


class Timeline(NamedTuple):
    name: str
    period: Array  # of each animal, or NaN
    periods: Array  # from the first to the last

    @property
    def by_year(self) -> bool:
        return self.name == _YEAR

    def line(self, animals: Array, values: Array) -> Line:
        period = self.period[animals] - self.periods[0]
        known, size = ~np.isnan(period), len(self.periods)
        index = period[known].astype(int)
        counts = np.bincount(index, minlength=size)
        sums = np.bincount(index, values[known], size)
        return Line(counts, sums / np.where(counts, counts, np.nan))


def timeline(pedigree: Pedigree, animals: Array) -> Timeline | None:
    """None if these animals differ in neither their year of birth nor their generation."""
    name, period = _YEAR, pedigree.born
    if not _varies(period[animals]):
        name, period = "Generation", generations(*pedigree.parents).astype(float)
    if not _varies(own := period[animals]):
        return None
    return Timeline(name, period, np.arange(int(np.nanmin(own)), int(np.nanmax(own)) + 1))


def whole_periods(panel: Axes) -> None:
    panel.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    panel.ticklabel_format(axis="x", useOffset=False)


def trend_section(
    pedigree: Pedigree, series: Mapping[str, tuple[Array, Array]], words: Words
) -> list[str]:
    """Each of the `series` has some animals' positions and their values."""
    heading = tag("h2", "Genetic trend")
    used = np.unique(np.concatenate([animals for animals, _ in series.values()]))
    undated = int(np.isnan(pedigree.born[used]).sum())
    years = "only one year" if undated < len(used) else "no years"
    lack = f"the {words.animal}s have {years} of birth"
    if (time := timeline(pedigree, used)) is None:
        return [heading, paragraph(f"There is none to show, as {lack} and are of one generation.")]
    how = f"The trend is by generation, as {lack}. {_GENERATION}"
    if time.by_year:
        how = "The trend is by year of birth."
        how += f" It leaves out {counted(undated, words.animal)} without one." * bool(undated)
    name, periods, lines = time.name, time.periods, [time.line(*each) for each in series.values()]

    def draw(k: int, size: Size) -> Figure:
        return _figure(periods, lines[k], name, words, size)

    styles = [style_for(values.std() if len(values) else None) for _, values in series.values()]
    return [
        heading,
        paragraph(how),
        paragraph(
            words.what,
            f"The grey bars count the {words.animal}s behind each point. The fewer they are, the "
            "less certain is their mean.",
        ),
        gallery(list(series), draw, "Genetic trend"),
        folded(
            f"The means by {'year' if time.by_year else 'generation'}, as a table",
            _table([name, *series], periods, lines, styles, words),
        ),
    ]


def _varies(periods: Array) -> bool:
    known = periods[~np.isnan(periods)]
    return bool(len(known) and np.ptp(known))


def _figure(periods: Array, line: Line, name: str, words: Words, size: Size) -> Figure:
    figure, (upper, lower) = plots.new_figure(
        2, size=(size[0], size[1] / 2), sharex=True, height_ratios=(3, 1)
    )
    used = line.counts > 0
    upper.plot(periods[used], line.means[used], markersize=3.5 * (used.sum() <= _MOST_MARKED))
    upper.set_ylabel(f"Mean {words.value}\n({words.unit})")
    edges = np.add.outer(periods, [-0.4, 0.4]).ravel()
    lower.stairs(np.kron(line.counts, [1, 0])[:-1], edges, fill=True, color=plots.GREY, linewidth=0)
    lower.set(xlabel=name, ylabel=f"{words.animal.capitalize()}s")
    whole_periods(lower)
    lower.yaxis.set_major_locator(MaxNLocator(2, integer=True))
    figure.align_ylabels()
    return figure


def _table(
    header: list[str], periods: Array, lines: list[Line], styles: list[str], words: Words
) -> str:
    columns = [
        [f"{number(mean, style)} ({n:,})" * bool(n) for n, mean in zip(*line, strict=True)]
        for line, style in zip(lines, styles, strict=True)
    ]
    rows = (row for row in zip(map(str, periods), *columns, strict=True) if any(row[1:]))
    return paragraph(f"The number of {words.animal}s is in brackets.") + table(header, rows)
