"""`mace demo`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import mace
from mace.cli.solve import summarise
from mace.cli.terminal import running, say, show_table


def demo(
    out: Annotated[Path, Option(help="The folder for data and results.")] = Path("mace-demo"),
    scale: Annotated[float, Option(help="The number of animals, relative to 109,000.")] = 1.0,
) -> None:
    """Simulate an international evaluation, solve it, and show the top bulls."""
    with running() as progress:
        result = mace.demo(out, scale=scale, progress=progress)
    summarise(result.evaluation)
    header = result.top_bulls.columns
    say(f"\nThe top bulls of this simulated population in {header[1]}, on each country's scale:")
    rows = result.top_bulls.iter_rows()
    show_table(header, ([bull, *(f"{proof:.1f}" for proof in proofs)] for bull, *proofs in rows))
    say(f"Proven bulls' proofs in {header[1]} correlate {result.accuracy:.2f} with the truth.")
    say(f"The input files are in {out / 'data'}, and the results in {out / 'results'}")
