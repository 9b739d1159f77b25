"""`mace simulate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import mace
from mace.cli.terminal import running, say


def simulate(
    design: Annotated[str, Argument(help="fikse-small or fikse-large.")],
    out: Annotated[Path, Option(help="The folder for the files.")],
    scale: Annotated[float, Option(help="The number of animals, relative to the paper's.")] = 1.0,
    seed: Annotated[int, Option(help="The same seed gives the same files.")] = 1,
) -> None:
    """Simulate the three input files of a MACE run, and the true merits."""
    with running() as progress:
        data = mace.simulate(design, scale=scale, seed=seed, out=out, progress=progress)
    say(
        f"Simulated {len(data.pedigree):,} animals and {len(data.proofs):,} records in "
        f"{len(data.parameters)} countries"
    )
    say(f"pedigree.csv, proofs.csv, parameters.csv and true_merits.csv are in {out}")
