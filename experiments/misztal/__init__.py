"""Misztal, Legarra and Aguilar (2009), Computing procedures for single-step evaluation."""

from experiments.misztal.measuring import POPULATION, measure
from experiments.misztal.rendering import render

__all__ = ["POPULATION", "measure", "render"]
