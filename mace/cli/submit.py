"""`mace submit`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import mace
from mace.cli.flags import file, folder, with_flags
from mace.cli.terminal import running, say, show_table
from mace.options.submission import SubmissionOptions
from mace.reports.numbers import number

_RESULTS = "The folder of results that mace blup wrote with --daughters."
_BULLS = (
    "A table with the column animal, and any of international_id, type_of_proof, status, official, "
    "birth_date and name. It may list the bulls' ancestors too."
)


@with_flags(SubmissionOptions)
def submit(
    results: Annotated[Path, Argument(help=_RESULTS, metavar="RESULTS")],
    country: Annotated[str, Option(help="Your country's code, such as CAN.", metavar="CODE")],
    breed: Annotated[str, Option(help="The breed's code, such as HOL.", metavar="CODE")],
    out: Annotated[Path, folder("Write the files into this folder.")],
    bulls: Annotated[Path | None, file(_BULLS)] = None,
    **options: Any,
) -> None:
    """Write a national run's proofs as the files that Interbull takes.

    They are file200 (the pedigree), file300 (the proofs) and file301 (the traits).
    Keep the folder: a model's section [foreign] later needs to know what was sent.
    """
    with running() as progress:
        options |= {"country": country, "breed": breed, "bulls": bulls, "progress": progress}
        run = mace.submit(results, out=out, **options).run
    show_table(
        ["trait", "code", "merit", "h2", "sire SD"],
        (
            [
                name,
                own["code"],
                own["merit"],
                number(own["h2"], ".3f"),
                number(own["sire_sd"], "#.4g"),
            ]
            for name, own in run["traits"].items()
        ),
    )
    say(
        "{proofs:,} proofs of {bulls:,} bulls, with a pedigree of {animals:,}".format(
            **run["sizes"]
        )
    )
    say(f"file200, file300 and file301 are in {out}")
