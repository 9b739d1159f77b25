"""Every ordering on every real and simulated system."""

from experiments.orderings.measuring import POPULATION, measure
from experiments.orderings.rendering import render

__all__ = ["POPULATION", "measure", "render"]
