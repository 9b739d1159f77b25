"""`mace correlations`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import mace
from mace.cli.flags import Out, Pedigree, Proofs, TraitInfo, with_flags
from mace.cli.terminal import running, say, show_data, show_table
from mace.options.correlations import SETS

_PARAMETERS = "The parameters: country,h2. Any sire_sd and correlations are used as the start."


@with_flags(*SETS)
def correlations(
    pedigree: Pedigree,
    proofs: Proofs,
    parameters: Annotated[Path, Option(help=_PARAMETERS)],
    out: Out,
    trait_info: TraitInfo = None,
    **options: Any,
) -> None:
    """Estimate the countries' sire SDs and genetic correlations, by REML."""
    with running() as progress:
        options |= {"out": out, "trait_info": trait_info, "progress": progress}
        run = mace.correlations(pedigree, proofs, parameters, **options).run
    show_data(run["data"])
    if run["start"]["bent"]:
        say("The starting correlations were not positive definite, and were bent")
    _show_estimates(run["estimates"])
    _say_fit(run)
    say(f"Results are in {out}; `mace solve` takes {out / 'parameters.csv'} as it is")
    if options["report"]:
        say(f"The report is {out / 'report.html'}")


def _show_estimates(estimates: dict[str, dict[str, float | None]]) -> None:
    header = ["country", "sire SD", "SE", "h2", "SE", "least r", "greatest r", "greatest SE"]
    styles = ["#.4g", "#.2g", *[".3f"] * 5]
    rows = []
    for country, figures in estimates.items():
        pairs = zip(figures.values(), styles, strict=True)
        rows.append([country, *("" if x is None else format(x, style) for x, style in pairs)])
    show_table(header, rows)
    say("SE is a standard error, and r a genetic correlation with another country")


def _say_fit(run: dict[str, Any]) -> None:
    how = f"{run['samples']:,} samples" if run["method"] == "sampled" else "exact"
    if run["resumed_after"]:
        how += f", resumed after round {run['resumed_after']}"
    seconds = sum(run["seconds"].values())
    say(
        f"REML converged on {run['parameters']:,} parameters in round "
        f"{run['rounds'][-1]['round']}, after {seconds:.1f} s ({how})"
    )
    if run["log_likelihood"] is not None:
        say("The log likelihood is {log_likelihood:.3f}, and AIC is {aic:.3f}".format(**run))
