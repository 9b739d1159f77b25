"""`mace simulate`."""

from pathlib import Path
from typing import Annotated, Any, cast, get_args

from typer import Argument, Option

import mace
from mace.cli.flags import with_flags
from mace.cli.terminal import running, say
from mace.options.tools import Design, SimulationOptions


@with_flags(SimulationOptions)
def simulate(
    design: Annotated[str, Argument(help=f"The data set: {' or '.join(get_args(Design))}.")],
    out: Annotated[Path, Option(help="The folder for the files.")],
    **options: Any,
) -> None:
    """Simulate the three input files of a MACE run, and the true merits."""
    with running() as progress:
        data = mace.simulate(cast(Design, design), out=out, **options, progress=progress)
    say(
        f"Simulated {len(data.pedigree):,} animals and {len(data.proofs):,} records in "
        f"{len(data.parameters)} countries"
    )
    say(f"pedigree.csv, proofs.csv, parameters.csv and true_merits.csv are in {out}")
