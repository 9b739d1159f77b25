"""Garrick, Golden and Garrick (2019), Alternative implementations of PCG."""

from experiments.garrick.measuring import POPULATION, measure
from experiments.garrick.rendering import render

__all__ = ["POPULATION", "measure", "render"]
