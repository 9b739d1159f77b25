"""`mace correlations`."""

from pathlib import Path
from typing import Annotated, Any

import mace
from mace.cli.flags import Out, Pedigree, Proofs, ResidualCorrelations, TraitInfo, file, with_flags
from mace.cli.terminal import running, say, say_converged, say_report, show_data, show_table
from mace.options.correlations import SETS
from mace.reports.numbers import number

_PARAMETERS = (
    "The parameters. They need only the columns country and h2 (the heritability). Any sire_sd and "
    "correlations are taken as starting values."
)


@with_flags(*SETS)
def correlations(
    pedigree: Pedigree,
    proofs: Proofs,
    parameters: Annotated[Path, file(_PARAMETERS)],
    out: Out,
    trait_info: TraitInfo = None,
    residual_correlations: ResidualCorrelations = None,
    **options: Any,
) -> None:
    """Estimate the genetic correlations between countries.

    It also estimates each country's sire SD, the standard deviation of its bulls'
    transmitting abilities. The method is restricted maximum likelihood (REML).
    The result is parameters.csv, which mace solve takes as it stands.
    """
    with running() as progress:
        options |= {"out": out, "trait_info": trait_info, "progress": progress}
        options["residual_correlations"] = residual_correlations
        run = mace.correlations(pedigree, proofs, parameters, **options).run
    show_data(run["data"])
    if run["start"]["bent"]:
        say("The starting correlations were not positive definite, and were bent")
    _show_estimates(run["estimates"])
    say_converged(run)
    say(f"Results are in {out}; `mace solve` takes {out / 'parameters.csv'} as it is")
    say_report(out, asked=options["report"])


def _show_estimates(estimates: dict[str, dict[str, float | None]]) -> None:
    header = ["country", "sire SD", "its SE", "h2", "its SE", "min r", "max r", "max SE"]
    styles = ["#.4g", "#.2g", *[".3f"] * 5]
    rows = []
    for country, figures in estimates.items():
        pairs = zip(figures.values(), styles, strict=True)
        rows.append([country, *(number(x, style) for x, style in pairs)])
    show_table(header, rows)
    say("SE is a standard error, and r a genetic correlation with another country")
