"""`mace order`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import mace
from mace.cli.flags import folder, with_flags
from mace.cli.terminal import running, say, show_table
from mace.options.tools import OrderOptions


@with_flags(OrderOptions)
def order(
    matrix: Annotated[
        Path, Argument(help="A symmetric matrix, as a Matrix Market file.", metavar="FILE")
    ],
    out: Annotated[Path, folder("Write the table and the plot here.")] = Path("orderings"),
    methods: Annotated[
        str, Option(help="Compare only these orderings, as in amd,minfill.", metavar="NAMES")
    ] = "",
    **options: Any,
) -> None:
    """Compare orderings of a sparse matrix, in a table and a plot.

    An ordering is the sequence in which a direct solver eliminates the equations.
    It decides the solver's memory and time. To get the matrix of an evaluation,
    run mace solve with --save-equations.
    """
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
    say("Flops are the arithmetic operations that the factorisation would take")
    say(f"The table and the plot, orderings.png, are in {out}")
