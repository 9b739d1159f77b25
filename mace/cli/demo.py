"""`mace demo`."""

from pathlib import Path
from typing import Annotated, Any

import mace
from mace.cli.flags import folder, with_flags
from mace.cli.solve import summarise
from mace.cli.terminal import running, say, show_table
from mace.options.tools import DEMO_FOLDER, DemoOptions
from mace.reports.numbers import number


@with_flags(DemoOptions)
def demo(
    out: Annotated[Path, folder("Write the data and the results here.")] = Path(DEMO_FOLDER),
    **options: Any,
) -> None:
    """Simulate an international evaluation, solve it, and show the top bulls."""
    with running() as progress:
        result = mace.demo(out, **options, progress=progress)
    summarise(result.evaluation)
    header = result.top_bulls.columns
    say(f"\nThe top bulls of this simulated population in {header[1]}, on each country's scale:")
    rows = result.top_bulls.iter_rows()
    show_table(header, ([bull, *(number(x, ".1f") for x in proofs)] for bull, *proofs in rows))
    say(f"Proven bulls' proofs in {header[1]} correlate {result.accuracy:.2f} with the truth.")
    say(f"The input files are in {out / 'data'}, and the results in {out / 'results'}")
