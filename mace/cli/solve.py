"""`mace solve`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import mace
from mace.cli.flags import Out, Pedigree, Proofs, TraitInfo, with_flags
from mace.cli.terminal import running, say, say_sampled, say_solved, show_data
from mace.options.international import Options
from mace.options.reading import DataReading


@with_flags(Options, DataReading)
def solve(
    pedigree: Pedigree,
    proofs: Proofs,
    parameters: Annotated[
        Path, Option(help="The parameters: country,sire_sd,h2, and then the correlations.")
    ],
    out: Out,
    trait_info: TraitInfo = None,
    animals: Annotated[
        Path | None, Option(help="Compute reliabilities only for the animals in this list.")
    ] = None,
    **options: Any,
) -> None:
    """Give every animal a proof in every country."""
    with running() as progress:
        evaluation = mace.solve(
            pedigree,
            proofs,
            parameters,
            out=out,
            trait_info=trait_info,
            animals=animals,
            **options,
            progress=progress,
        )
    show_data(evaluation.run["data"])
    summarise(evaluation)
    say(f"Results are in {out}; the proofs in {out / 'international.csv'}")
    if options["report"]:
        say(f"The report is {out / 'report.html'}")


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
