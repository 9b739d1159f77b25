"""The rows of the experiment on REML, in their order."""

from pathlib import Path

from experiments.isolation import compiling
from experiments.measurements import Measurements
from experiments.reml import accuracy, dominance, holstein, large, methods, national, rounds
from experiments.reml.data import Countries
from experiments.reml.fits import warm_up

POPULATION = 1
# The share of the animals, and the number of countries.
SMALL = {"paper": (1.0, 7), "quick": (0.03, 4)}
LARGE = {"paper": (1.0, 25), "quick": (0.02, 5)}


def measure(measurements: Measurements, pedigrees: list[Path]) -> None:
    def countries(design: str, sizes: dict[str, tuple[float, int]]) -> Countries:
        share, count = sizes[measurements.record["scale"]]
        return Countries(design, share, measurements.seed, range(count))

    whole = countries("large", LARGE)
    holstein.measure(measurements, pedigrees)
    methods.measure(measurements, countries("small", SMALL))
    rounds.measure(measurements, whole)
    method = large.measure_ours(measurements, whole)
    large.measure_cholmod(measurements, whole)
    accuracy.measure(measurements, whole, method)
    national.measure(measurements)
    dominance.measure(measurements)
    if measurements.paper_scale:
        measurements.row("compiling", compiling, warm_up)
