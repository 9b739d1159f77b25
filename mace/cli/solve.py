"""`mace solve`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import mace
from mace.cli.reading import Columns, GroupPrefix, MakeGroups, Selfing
from mace.cli.terminal import running, say, say_solved


def solve(
    pedigree: Annotated[
        Path, Option(help="animal,sire,dam or animal,sire,mgs,mgd; or a file 200.")
    ],
    proofs: Annotated[Path, Option(help="animal,country,edc,drp; or a file 300.")],
    parameters: Annotated[Path, Option(help="country,sire_sd,h2, then the correlations.")],
    out: Annotated[Path, Option(help="The folder for the results.")],
    reduce: Annotated[str, Option(help="none, or klei, ms and dam joined by +.")] = "klei+ms+dam",
    solver: Annotated[str, Option(help="auto, direct or pcg.")] = "auto",
    engine: Annotated[str, Option(help="auto, builtin or cholmod.")] = "auto",
    ordering: Annotated[
        str, Option(help="auto, natural, mmd, amd, metis, metis-tuned or minfill.")
    ] = "auto",
    precision: Annotated[str, Option(help="auto, double or mixed.")] = "auto",
    groups: Annotated[str, Option(help="random or fixed.")] = "random",
    group_ridge: Annotated[
        float | None, Option(help="Put this on the groups' diagonals, in place of their prior.")
    ] = None,
    inbreeding: Annotated[bool, Option(help="Account for inbreeding.")] = True,
    reliability: Annotated[
        str | None, Option(help="exact or fast: also write PEV and reliabilities.")
    ] = None,
    animals: Annotated[Path | None, Option(help="Reliabilities for these animals only.")] = None,
    save_equations: Annotated[
        bool, Option("--save-equations", help="Also write the equations, as Matrix Market.")
    ] = False,
    tolerance: Annotated[float, Option(help="Of pcg.")] = 1e-11,
    max_rounds: Annotated[int, Option(help="Of pcg.")] = 20_000,
    seed: Annotated[int, Option(help="For METIS and sampled reliabilities.")] = 0,
    deregress: Annotated[bool, Option("--deregress", help="The proofs are national ones.")] = False,
    bend: Annotated[
        bool, Option("--bend", help="Make the correlations positive definite.")
    ] = False,
    bend_weights: Annotated[str, Option(help="equal or common-bulls.")] = "equal",
    report: Annotated[bool, Option("--report", help="Also write report.html.")] = False,
    trait_info: Annotated[
        Path | None, Option(help="Interbull's file 301, or a table of heritabilities.")
    ] = None,
    breed: Annotated[str | None, Option(help="Among those of the proofs, such as HOL.")] = None,
    trait: Annotated[str | None, Option(help="Among those of the proofs, such as mil.")] = None,
    columns: Columns = None,
    group_prefix: GroupPrefix = None,
    make_groups: MakeGroups = None,
    selfing: Selfing = False,
) -> None:
    """Give every animal a proof in every country."""
    arguments = dict(locals())
    with running() as progress:
        evaluation = mace.solve(**arguments, progress=progress)
    summarise(evaluation)
    say(f"Results are in {out}; the proofs in {out / 'international.csv'}")
    if report:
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
    if (sampling := run.get("sampling")) and sampling["samples"]:
        say(
            f"{sampling['share_sampled']:.0%} of the PEV come from {sampling['samples']:,} samples,"
            f" with a mean standard error of {sampling['mean_relative_standard_error']:.1%}"
        )
