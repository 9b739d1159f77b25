"""The simulated data that REML is given, without the values that it is to estimate."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import polars as pl

import mace
from experiments import systems
from ordering.kernel import Array


class Countries(NamedTuple):
    """Some countries of a simulated design, by their places in it."""

    design: str
    share: float
    seed: int
    places: Sequence[int]

    @property
    def parameters(self) -> int:
        """The number of sire SDs and correlations."""
        return len(self.places) * (len(self.places) + 1) // 2

    def tables(self) -> mace.SimulatedData:
        """All their proofs and the whole pedigree. The parameters are the true ones."""
        whole = systems.tables(self.design, self.share, self.seed)
        parameters = whole.parameters[list(self.places)]
        names = parameters["country"].to_list()
        return replace(
            whole,
            proofs=whole.proofs.filter(pl.col("country").is_in(names)),
            parameters=parameters.select("country", "sire_sd", "h2", *names),
        )

    def without_start(self) -> mace.SimulatedData:
        tables = self.tables()
        return replace(tables, parameters=tables.parameters.select("country", "h2"))

    def klei(self) -> systems.System:
        equations = systems.equations_of(self.tables(), "klei")
        return systems.System(equations.matrix, equations.rhs)


def correlations_in(parameters: pl.DataFrame) -> Array:
    return parameters.select(parameters["country"].to_list()).to_numpy().astype(float)


def scores(animals: int, seed: int) -> dict[str, Any]:
    """The repeatability model without its variances. Its simulation ignores inbreeding."""
    model = systems.score_model(animals, seed)
    del model["residual"]
    return model | {
        "inbreeding": False,
        "genetic": {"columns": ["id"]},
        "random": [{"name": "permanent", "column": "id"}],
    }
