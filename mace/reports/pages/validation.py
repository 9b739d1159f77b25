"""The report of `mace validate`."""

from typing import Any

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from mace.reports import plots
from mace.reports.numbers import counted
from mace.reports.pages import frame
from mace.reports.pages.html import Size, bullets, gallery, paragraph, table, tag
from mace.reports.pages.trend import whole_periods
from mace.reports.validation import PEDIGREE, summary_rows

_MOST_POINTS = 5000
_MEANINGS = (
    "The bias is the chosen animals' mean value in the partial run, less that in the whole run. "
    "It should be 0, and is positive if young animals are overrated.",
    "The dispersion is the regression of their values in the whole run on those in the partial "
    "run. It should be 1, and is less if the partial run exaggerates their differences.",
    "The ratio of accuracies is the correlation between the two runs. The nearer it is to 1, the "
    "less the later records had to add.",
    "The bias of unknown parents is that of the chosen animals with an unknown parent, less that "
    "of the others. It should be 0.",
    "The gain is how far the whole run puts the chosen animals above those with the earlier "
    "records. Both runs can miss the same part of it, so compare it with that of the pedigree.",
)


def render(
    tables: dict[str, pl.DataFrame], run: dict[str, Any], warnings: list[str], cut: str
) -> str:
    validation, trends, compared = (tables[name] for name in ("validation", "trends", "compared"))
    sizes, traits = run["sizes"], validation["trait"].unique(maintain_order=True).to_list()
    models = validation["model"].unique(maintain_order=True).to_list()
    header, rows = summary_rows(validation)
    introduction = (
        f"The whole run has all {counted(sizes['records'], 'record')}. The partial run lacks the "
        f"{sizes['cut_records']:,} with {cut}. The two are compared for "
        f"{counted(sizes['chosen'], 'chosen animal')}, by the LR method of Legarra and Reverter "
        "(2018). Each run is measured from the mean of the animals with the earlier records."
    )
    verdict = "No statistic is both beyond chance and large enough to speak against the model."
    beside = f"The model named {PEDIGREE} is the same one without genotypes, and with fixed groups."
    sections = [
        tag("h2", "Statistics"),
        paragraph(
            "The warnings above say what speaks against the model." * bool(run["doubts"]),
            beside * (len(models) > 1),
            "A standard error follows the sign ±.",
        ),
        table([name.capitalize() for name in header], rows, texts=2),
        bullets(_MEANINGS),
        tag("h2", "Genetic trend in the two runs"),
        paragraph(
            "Each line is the mean breeding value of all animals. In a sound model, the partial "
            "run stays near the whole one, and both stay near those of the pedigree."
        ),
        gallery(traits, lambda k, size: _trends(trends, traits[k], models, size), "Genetic trend"),
        tag("h2", "The chosen animals"),
        paragraph(
            f"Each point is an animal under the model named {models[0]}. The points should "
            "scatter about the grey line, on which the two runs agree."
        ),
        gallery(
            traits, lambda k, size: _scatter(compared, traits[k], models[0], size), "The two runs"
        ),
    ]
    own = validation.filter(model=models[0])
    summary = [
        introduction,
        "Some statistics speak against the model." if run["doubts"] else verdict,
        frame.span(
            "The dispersion, which should be 1,",
            "The traits' dispersions, which should be 1,",
            own.filter(statistic="dispersion")["estimate"],
        ),
    ]
    return frame.page("Validation", "validate", summary, run, warnings, sections)


def _trends(trends: pl.DataFrame, trait: str, models: list[str], size: Size) -> Figure:
    figure, (panel,) = plots.new_figure(size=size)
    period = trends.columns[2]
    for model, colour in zip(models, plots.COLOURS, strict=False):
        own = trends.filter(trait=trait, model=model)
        for run, style in (("whole", "-"), ("partial", "--")):
            label = f"{model}, {run}"
            panel.plot(own[period], own[run], style, color=colour, marker="", label=label)
    panel.set(
        xlabel=period.replace("birth_year", "year of birth").capitalize(),
        ylabel="Mean breeding value",
    )
    whole_periods(panel)
    panel.legend(frameon=False, fontsize="small")
    return figure


def _scatter(compared: pl.DataFrame, trait: str, model: str, size: Size) -> Figure:
    figure, (panel,) = plots.new_figure(size=size)
    own = compared.filter(trait=trait, model=model).drop_nulls()
    own = own.gather_every(1 + len(own) // _MOST_POINTS)
    middle = float(np.mean(own["partial"].to_numpy())) if len(own) else 0.0
    panel.axline((middle, middle), slope=1, color=plots.GREY, marker="", linewidth=1)
    panel.scatter(
        own["partial"], own["whole"], s=6, alpha=0.5, linewidths=0, color=plots.COLOURS[0]
    )
    panel.set(xlabel="Value in the partial run", ylabel="Value in the whole run")
    return figure
