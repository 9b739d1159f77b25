"""Single-step at national size: the genotype products, whole runs, reliabilities and REML."""

from experiments.genomic.measuring import POPULATION, measure
from experiments.genomic.rendering import render

__all__ = ["POPULATION", "measure", "render"]
