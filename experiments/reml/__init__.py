"""The speed and the accuracy of REML."""

from experiments.reml.measuring import POPULATION, measure
from experiments.reml.rendering import render

__all__ = ["POPULATION", "measure", "render"]
