"""Ducrocq (1992), Solving animal model equations through an approximate incomplete Cholesky."""

from experiments.ducrocq.measuring import POPULATION, measure
from experiments.ducrocq.rendering import render

__all__ = ["POPULATION", "measure", "render"]
