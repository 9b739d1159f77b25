"""A first run: simulate an evaluation, solve it from its files, and rank the bulls."""

from dataclasses import dataclass

import polars as pl

from mace.files.sources import FilePath, as_path
from mace.options.definition import takes
from mace.options.tools import DEMO_FOLDER, DemoOptions
from mace.phases import Progress
from mace.runs.results import short_repr
from mace.runs.simulate import simulate
from mace.runs.solve import Evaluation, solve

_TOP = 10


@dataclass(frozen=True)
class Demo:
    """The results of `demo`.

    Attributes
    ----------
    evaluation : Evaluation
        The results of the run.
    top_bulls : polars.DataFrame
        The best proven bulls, by their proof in the first country.
    accuracy : float
        The correlation of the proven bulls' proofs there with their true merits.
    """

    evaluation: Evaluation
    top_bulls: pl.DataFrame
    accuracy: float

    def __repr__(self) -> str:
        return short_repr(self, f"{len(self.evaluation.international):,} simulated animals")


@takes(DemoOptions)
def demo(
    out: FilePath = DEMO_FOLDER,
    *,
    scale: float = DemoOptions.scale,
    progress: Progress | None = None,
) -> Demo:
    """Simulate an international evaluation, solve it from its files, and rank the bulls.

    Parameters
    ----------
    out : path, default 'mace-demo'
        The simulated files go to the folder `data` in it, and the results to `results`.
    {options}

    Returns
    -------
    Demo
        The evaluation, its top bulls and its accuracy.

    Raises
    ------
    InputError
        If the scale is out of range, or the folder cannot be written.

    Examples
    --------
    >>> import tempfile
    >>> import mace
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mace.demo(folder, scale=0.01).accuracy > 0.8
    True
    """
    folder = as_path(out) / "data"
    data = simulate("fikse-small", scale=scale, out=folder, progress=progress)
    files = (folder / f"{name}.csv" for name in ("pedigree", "proofs", "parameters"))
    evaluation = solve(*files, out=as_path(out) / "results", progress=progress)

    first = data.parameters["country"][0]
    bulls = evaluation.international.join(data.proofs, on="animal", how="semi")
    both = bulls.join(data.true_merits.select("animal", true=first), on="animal")
    return Demo(
        evaluation,
        bulls.top_k(_TOP, by=first).sort(first, descending=True),
        both.select(pl.corr(first, "true")).item(),
    )
