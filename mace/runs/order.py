"""`mace.order`: comparing the orderings on any symmetric matrix."""

from collections.abc import Sequence
from functools import partial

import polars as pl
from scipy import sparse

import ordering
from mace.errors import require_choice
from mace.files.matrices import read_matrix
from mace.files.output import Content, Output, describe, versions
from mace.files.sources import FilePath
from mace.options.definition import takes
from mace.options.solving import NEED_METIS, Ordering, require_installed
from mace.options.tools import OrderOptions
from mace.phases import Phases, Progress
from mace.reports import plots
from mace.reports.orderings import costs_figure
from ordering.graph import Matrix
from ordering.metis import has_metis

_FILES = ("orderings.csv", "orderings.png", "orderings.pdf")


@takes(OrderOptions)
def order(
    matrix: FilePath | Matrix,
    *,
    methods: Sequence[Ordering] | None = None,
    seed: int = OrderOptions.seed,
    out: FilePath | None = None,
    progress: Progress | None = None,
) -> pl.DataFrame:
    """Compare the orderings on a symmetric matrix, by what its factor would cost under each.

    Parameters
    ----------
    matrix : path, sparse matrix or array
        The matrix, or a Matrix Market file of it. Only its pattern counts.
    methods : list of str, optional
        Names from `ordering.METHODS`. The default is all that are installed, without "auto".
    out : path, optional
        A folder to write the table and a plot in.
    {options}

    Returns
    -------
    polars.DataFrame
        A row for each ordering, with its factor's non-zeros and flops, and its own seconds.

    Raises
    ------
    InputError
        If the matrix cannot be read or is not square, or if a method is unknown.

    Examples
    --------
    >>> import mace
    >>> arrow = [[3, 1, 1], [1, 1, 0], [1, 0, 1]]
    >>> mace.order(arrow, methods=["natural", "amd"])["factor_nonzeros"].to_list()
    [6, 5]
    """
    seed = OrderOptions.of(locals()).seed
    if not methods:
        methods = [name for name in ordering.METHODS[1:] if name not in NEED_METIS or has_metis()]
    methods = list(dict.fromkeys(methods))
    for method in methods:
        require_choice("ordering", method, ordering.METHODS)
        require_installed(method)
    output = None if out is None else Output(out, _FILES, [matrix], record="orderings.json")
    phases = Phases(progress)
    with phases("reading"):
        pattern = read_matrix(matrix)
    rows = []
    for method in methods:
        with phases("ordering", f"by {method}"):
            ordering.order(sparse.eye_array(3, k=1), method)  # keeps compiling out of the time
            plan = ordering.order(pattern, method, seed=seed)
        rows.append((method, plan.factor_nonzeros, plan.flops, plan.seconds))
    table = pl.DataFrame(rows, ["ordering", "factor_nonzeros", "flops", "seconds"], orient="row")
    if output is not None:
        draw = partial(plots.save, costs_figure(table))
        files: dict[str, Content] = {
            name: table if name.endswith(".csv") else draw for name in _FILES
        }
        run = {"inputs": describe({"matrix": matrix}), "seed": seed, "versions": versions()}
        output.write(files, run, phases)
    return table
