"""`mace pedigree`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter, Option

import mace
from mace.cli.flags import PEDIGREE, with_flags
from mace.cli.terminal import running, say, show_table
from mace.options.reading import Reading
from mace.options.tools import PedigreeOptions


@with_flags(PedigreeOptions, Reading)
def pedigree(
    file: Annotated[Path, Argument(help=PEDIGREE)],
    out: Annotated[Path | None, Option(help="A folder for the sorted pedigree.")] = None,
    **options: Any,
) -> None:
    """Check and summarise a pedigree, and write it sorted, with inbreeding."""
    inverse, repair = options["inverse"], options["repair"]
    if (inverse or repair) and out is None:
        raise BadParameter(
            f"give --out, a folder to write the {'inverse' if inverse else 'copy'} in"
        )
    with running() as progress:
        result = mace.pedigree(file, out=out, **options, progress=progress)
    if result.changes is not None and out:
        say(f"{len(result.changes):,} changes, listed in {out / 'changes.csv'}")
        for reason, count in result.changes["reason"].value_counts(sort=True).iter_rows():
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
