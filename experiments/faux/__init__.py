"""Faux and Gengler (2013), Inversion of a part of the numerator relationship matrix."""

from experiments.faux.measuring import POPULATION, measure
from experiments.faux.rendering import render

__all__ = ["POPULATION", "measure", "render"]
