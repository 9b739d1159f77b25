"""`mace a22`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import mace
from mace.cli.flags import PEDIGREE, with_flags
from mace.cli.terminal import running, say
from mace.options.reading import Reading
from mace.options.tools import A22Options


@with_flags(A22Options, Reading)
def a22(
    pedigree: Annotated[Path, Option(help=PEDIGREE)],
    selected: Annotated[Path, Option(help="The selected animals, one id a line.")],
    out: Annotated[Path, Option(help="The folder for the inverse and its ids.")],
    **options: Any,
) -> None:
    """Invert the relationships among selected animals."""
    with running() as progress:
        result = mace.a22(pedigree, selected, out=out, **options, progress=progress)
    say(f"The inverse of A22 for {len(result.ids):,} animals is in {out}; ids.csv names its rows")
