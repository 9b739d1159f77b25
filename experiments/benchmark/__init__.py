"""Our solvers beside those that users can install."""

from experiments.benchmark.measuring import measure
from experiments.benchmark.rendering import render

__all__ = ["measure", "render"]
