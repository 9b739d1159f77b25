"""`mace pedigree`."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter

import mace
from mace.cli.flags import PEDIGREE, folder, with_flags
from mace.cli.terminal import running, say, show_table
from mace.options.reading import Reading
from mace.options.tools import PedigreeOptions


@with_flags(PedigreeOptions, Reading)
def pedigree(
    file: Annotated[Path, Argument(help=PEDIGREE, metavar="FILE")],
    out: Annotated[Path | None, folder("Write the sorted pedigree into this folder.")] = None,
    **options: Any,
) -> None:
    """Check, summarise and repair a pedigree, and compute inbreeding.

    With --out, the pedigree is written with parents before their offspring, and
    with each animal's generation and coefficient of inbreeding.
    """
    inverse, repair = options["inverse"], options["repair"]
    if (inverse or repair) and out is None:
        raise BadParameter(
            f"give --out, a folder to write the {'inverse' if inverse else 'copy'} in"
        )
    with running() as progress:
        result = mace.pedigree(file, out=out, **options, progress=progress)
    if result.changes is not None and out:
        say(f"{len(result.changes):,} changes, listed in {out / 'changes.csv'}")
        for reason, count in Counter(result.changes["reason"]).most_common():
            say(f"{count:>8,}  {reason}")
    show_table(
        ["See the warnings" if progress.warnings else "Mended" if repair else "No faults", ""],
        (
            [name.replace("_", " "), f"{value:,}" if isinstance(value, int) else f"{value:.4f}"]
            for name, value in result.summary.items()
        ),
    )
    say(
        f"The sorted pedigree is {out / 'pedigree.csv'}"
        if out
        else "Give --out DIR to write it sorted."
    )
