"""`mace pedigree`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Option

import mace
from mace.cli.reading import Columns, GroupPrefix, MakeGroups, Selfing
from mace.cli.terminal import running, say, show_table


def pedigree(
    file: Annotated[Path, Argument(help="animal,sire,dam or animal,sire,mgs,mgd.")],
    out: Annotated[Path | None, Option(help="A folder for the sorted pedigree.")] = None,
    inverse: Annotated[bool, Option("--inverse", help="Also write the inverse of A.")] = False,
    repair: Annotated[
        bool, Option("--repair", help="Write a mended copy, and each change.")
    ] = False,
    columns: Columns = None,
    group_prefix: GroupPrefix = None,
    make_groups: MakeGroups = None,
    selfing: Selfing = False,
) -> None:
    """Check and summarise a pedigree, and write it sorted, with inbreeding."""
    arguments = dict(locals())
    if (inverse or repair) and out is None:
        raise BadParameter(
            f"give --out, a folder to write the {'inverse' if inverse else 'copy'} in"
        )
    with running() as progress:
        result = mace.pedigree(arguments.pop("file"), **arguments, progress=progress)
    if result.changes is not None and out:
        say(f"{len(result.changes):,} changes, listed in {out / 'changes.csv'}")
        for reason, count in result.changes["reason"].value_counts(sort=True).iter_rows():
            say(f"{count:>8,}  {reason}")
    show_table(
        ["Mended" if repair else "No faults", ""],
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
