"""`mace a22`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import mace
from mace.cli.reading import Columns, GroupPrefix, Selfing
from mace.cli.terminal import running, say


def a22(
    pedigree: Annotated[Path, Option(help="animal,sire,dam or animal,sire,mgs,mgd.")],
    selected: Annotated[Path, Option(help="The selected animals, one id a line.")],
    out: Annotated[Path, Option(help="The folder for the inverse and its ids.")],
    format: Annotated[str, Option(help="npy, mtx or triplets.")] = "npy",
    method: Annotated[str, Option(help="auto, schur, pattern, recursive or dense.")] = "auto",
    columns: Columns = None,
    group_prefix: GroupPrefix = None,
    selfing: Selfing = False,
) -> None:
    """Invert the relationships among selected animals."""
    arguments = dict(locals())
    with running() as progress:
        result = mace.a22(**arguments, progress=progress)
    say(f"The inverse of A22 for {len(result.ids):,} animals is in {out}; ids.csv names its rows")
