"""`mace pedigree`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Option

import mace
from mace.cli.terminal import running, say, show_table


def pedigree(
    file: Annotated[Path, Argument(help="animal,sire,dam or animal,sire,mgs,mgd.")],
    out: Annotated[Path | None, Option(help="A folder for the sorted pedigree.")] = None,
    inverse: Annotated[bool, Option("--inverse", help="Also write the inverse of A.")] = False,
) -> None:
    """Check and summarise a pedigree, and write it sorted, with inbreeding."""
    if inverse and out is None:
        raise BadParameter("give --out, a folder to write the inverse in")
    with running() as progress:
        summary = mace.pedigree(file, out=out, inverse=inverse, progress=progress).summary
    show_table(
        ["No faults", ""],
        (
            [name.replace("_", " "), f"{value:,}" if isinstance(value, int) else f"{value:.4f}"]
            for name, value in summary.items()
        ),
    )
    say(f"The sorted pedigree is in {out}" if out else "Give --out DIR to write it sorted.")
