"""`mace blup`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import mace
from mace.cli.terminal import running, say, say_solved


def blup(
    model: Annotated[Path, Argument(help="The model file, in TOML.")],
    out: Annotated[Path, Option(help="The folder for the results.")],
    solver: Annotated[str, Option(help="auto, direct, pcg, icd or gauss-seidel.")] = "auto",
    reliability: Annotated[
        str | None, Option(help="exact: also write PEV and reliabilities.")
    ] = None,
    tolerance: Annotated[float, Option(help="Of the iterative solvers.")] = 1e-11,
    max_rounds: Annotated[int, Option(help="Of the iterative solvers.")] = 20_000,
    relaxation: Annotated[float | None, Option(help="For icd and gauss-seidel.")] = None,
) -> None:
    """Solve a national animal model."""
    arguments = dict(locals())
    with running() as progress:
        run = mace.blup(**arguments, progress=progress).run
    sizes = run["sizes"]
    say(
        f"{sizes['animals']:,} animals, {sizes['records']:,} records: "
        f"{sizes['equations']:,} equations"
    )
    say_solved(run)
    if zeroed := sizes["groups_set_to_zero"]:
        say(f"Group effects set to 0, as the records cannot determine them: {zeroed:,}")
    say(f"Results are in {out}; the breeding values in {out / 'breeding_values.csv'}")
