"""`mace order`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import mace
from mace.cli.flags import with_flags
from mace.cli.terminal import running, say, show_table
from mace.options.tools import OrderOptions


@with_flags(OrderOptions)
def order(
    matrix: Annotated[Path, Argument(help="A symmetric matrix, as a Matrix Market file.")],
    out: Annotated[Path, Option(help="The folder for the table and the plot.")] = Path("orderings"),
    methods: Annotated[str, Option(help="Compare only these, such as amd,metis,minfill.")] = "",
    **options: Any,
) -> None:
    """Compare the orderings on a matrix, in a table and a plot."""
    with running() as progress:
        chosen: Any = methods.replace(",", " ").split()
        table = mace.order(matrix, methods=chosen, out=out, **options, progress=progress)
    least = table["flops"].to_numpy().min()
    show_table(
        ["ordering", "factor non-zeros", "flops", "to the best", "seconds"],
        (
            [name, f"{nonzeros:,}", f"{flops:.3g}", f"{flops / least:,.2f}", f"{seconds:.2f}"]
            for name, nonzeros, flops, seconds in table.iter_rows()
        ),
    )
    say(f"The table and the plot, orderings.png, are in {out}")
