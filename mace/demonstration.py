"""A first run: simulate an evaluation, solve it from its files, and rank the bulls."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from mace.international.evaluation import Evaluation, solve
from mace.phases import Progress
from mace.simulation.files import simulate

_TOP = 10


@dataclass(frozen=True)
class Demo:
    evaluation: Evaluation
    top_bulls: pl.DataFrame  # by their proof in the first country
    accuracy: float  # the correlation of proven bulls' proofs there with their true merits


def demo(out: Any = "mace-demo", *, scale: float = 1.0, progress: Progress | None = None) -> Demo:
    """Simulate Fikse's Small data set into `out`/data, and solve it into `out`/results."""
    folder = Path(out) / "data"
    data = simulate("fikse-small", scale=scale, out=folder, progress=progress)
    files = (folder / f"{name}.csv" for name in ("pedigree", "proofs", "parameters"))
    evaluation = solve(*files, out=Path(out) / "results", progress=progress)

    first = data.parameters["country"][0]
    bulls = evaluation.international.join(data.proofs, on="animal", how="semi")
    both = bulls.join(data.true_merits.select("animal", true=first), on="animal")
    return Demo(
        evaluation,
        bulls.top_k(_TOP, by=first).sort(first, descending=True),
        both.select(pl.corr(first, "true")).item(),
    )
