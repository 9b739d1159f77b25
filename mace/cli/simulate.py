"""`mace simulate`."""

from pathlib import Path
from typing import Annotated, Any, cast

from typer import Argument

import mace
from mace.cli.flags import folder, with_flags
from mace.cli.terminal import running, say
from mace.options.tools import SimulationOptions

_DESIGN = (
    "The population. For MACE, fikse-small has 109,000 animals in 7 countries, and fikse-large "
    "199,000 in 25. For a national model, flock has 6,912 lambs with two traits, and dairy has "
    "25,000 cattle under selection, with genotypes. For the way from national records to MACE and "
    "back, countries has the cows of three countries."
)


@with_flags(SimulationOptions)
def simulate(
    design: Annotated[str, Argument(help=_DESIGN, metavar="DESIGN")],
    out: Annotated[Path, folder("Write the files into this folder.")],
    **options: Any,
) -> None:
    """Simulate the input files of an evaluation, and the true merits."""
    with running() as progress:
        data = mace.simulate(cast(Any, design), out=out, **options, progress=progress)
    if design == "countries":
        cows = ", ".join(f"{len(each['data']):,} in {code}" for code, each in data.models.items())
        say(f"Simulated {len(data.true_merits):,} cattle. The cows with records are {cows}")
        say(f"Each country's model file, parameters.csv and true_merits.csv are in {out}")
        return
    if design == "flock":
        records = data.records
        say(
            f"Simulated {len(records):,} lambs, born over {records['year'].n_unique()} years in "
            f"{records['flock'].n_unique():,} flocks"
        )
        inputs = "records.csv, model.toml"
    elif design == "dairy":
        say(f"Simulated {len(data.pedigree):,} cattle, of which {len(data.records):,} have records")
        inputs = "records.csv, genotypes.bed, model.toml, the files of new_calves"
    else:
        say(
            f"Simulated {len(data.pedigree):,} animals and {len(data.proofs):,} records in "
            f"{len(data.parameters)} countries"
        )
        inputs = f"proofs.csv, {'national_proofs.csv, ' * options['national_proofs']}parameters.csv"
    say(f"pedigree.csv, {inputs} and true_merits.csv are in {out}")
