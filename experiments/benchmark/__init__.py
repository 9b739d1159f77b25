"""Our solvers beside those that users can install."""

from experiments.benchmark.measuring import POPULATION, measure
from experiments.benchmark.rendering import render

__all__ = ["POPULATION", "measure", "render"]
