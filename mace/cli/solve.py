"""`mace solve`."""

from pathlib import Path
from typing import Annotated, Any

import mace
from mace.cli.flags import (
    Base,
    Compare,
    Out,
    Pedigree,
    Proofs,
    ResidualCorrelations,
    TraitInfo,
    file,
    with_flags,
)
from mace.cli.terminal import (
    running,
    say,
    say_published,
    say_report,
    say_sampled,
    say_solved,
    show_data,
)
from mace.options.definition import Topic
from mace.options.international import Options
from mace.options.reading import DataReading

_PARAMETERS = (
    "The parameters. Their columns are country, sire_sd (the standard deviation of transmitting "
    "abilities), h2 (the heritability), and then the genetic correlations with each country."
)


@with_flags(Options, DataReading)
def solve(
    pedigree: Pedigree,
    proofs: Proofs,
    parameters: Annotated[Path, file(_PARAMETERS)],
    out: Out,
    trait_info: TraitInfo = None,
    residual_correlations: ResidualCorrelations = None,
    animals: Annotated[
        Path | None, file("Compute reliabilities only for the animals in this list.", Topic.RESULTS)
    ] = None,
    base: Base = None,
    compare: Compare = None,
    **options: Any,
) -> None:
    """Give every bull a proof in every country, by MACE.

    MACE, the multiple across-country evaluation, combines the countries'
    estimates of their bulls' genetic merit, which are called proofs. The result
    is international.csv, with a row for each animal and a column for each
    country.
    """
    with running() as progress:
        evaluation = mace.solve(
            pedigree,
            proofs,
            parameters,
            out=out,
            trait_info=trait_info,
            residual_correlations=residual_correlations,
            animals=animals,
            base=base,
            compare=compare,
            **options,
            progress=progress,
        )
    show_data(evaluation.run["data"])
    summarise(evaluation)
    say_published(evaluation)
    say(f"Results are in {out}; the proofs in {out / 'international.csv'}")
    say_report(out, asked=options["report"])


def summarise(evaluation: Any) -> None:
    run = evaluation.run
    sizes = run["sizes"]
    say(
        f"{sizes['animals']:,} animals, {sizes['records']:,} records, {sizes['countries']} "
        f"countries, {sizes['groups']:,} groups: {sizes['equations']:,} equations"
    )
    if (bending := run.get("bending")) and bending["between"]:
        say(
            "Bent the correlations: the largest change is {largest_change:.2g}, between "
            "{between}".format(**bending)
        )
    elif bending:
        say("The correlations are positive definite, and were not bent")
    say_solved(run)
    if evaluation.estimable is not None:
        marks = evaluation.estimable.drop("animal").to_numpy()
        say(f"{(~marks).sum():,} of {marks.size:,} proofs are not estimable: see estimable.csv")
    say_sampled(run)
