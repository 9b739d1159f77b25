"""The flags that every command with a pedigree has."""

from typing import Annotated

from typer import Option

_PANEL = "Reading the files"

Columns = Annotated[
    str | None,
    Option(
        help="Your names or numbers, as in animal=Tier,sire=3,proofs.animal=1.",
        rich_help_panel=_PANEL,
    ),
]
GroupPrefix = Annotated[
    str | None, Option(help="A parent that begins with this is a group.", rich_help_panel=_PANEL)
]
MakeGroups = Annotated[
    int | None,
    Option(
        metavar="SIZE",
        help="Group unknown parents by path, origin and year, at least so many in each.",
        rich_help_panel=_PANEL,
    ),
]
Selfing = Annotated[
    bool, Option("--selfing", help="An animal may be both sire and dam.", rich_help_panel=_PANEL)
]
