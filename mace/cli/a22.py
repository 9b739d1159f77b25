"""`mace a22`."""

from pathlib import Path
from typing import Annotated, Any

import mace
from mace.cli.flags import Out, Pedigree, file, with_flags
from mace.cli.terminal import running, say
from mace.options.reading import Reading
from mace.options.tools import A22Options


@with_flags(A22Options, Reading)
def a22(
    pedigree: Pedigree,
    selected: Annotated[Path, file("The selected animals, with one id on each line.")],
    out: Out,
    **options: Any,
) -> None:
    """Invert the pedigree relationships among selected animals.

    That matrix is called A22, and a single-step model needs its inverse for the
    genotyped animals. The rows of the result follow your list, which is written
    again as ids.csv.
    """
    with running() as progress:
        result = mace.a22(pedigree, selected, out=out, **options, progress=progress)
    say(f"The inverse of A22 for {len(result.ids):,} animals is in {out}; ids.csv names its rows")
