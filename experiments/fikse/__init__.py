"""Fikse (2007), Strategies to solve MACE mixed model equations."""

from experiments.fikse.measuring import POPULATION, measure
from experiments.fikse.rendering import render

__all__ = ["POPULATION", "measure", "render"]
