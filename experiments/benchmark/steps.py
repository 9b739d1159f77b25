"""Timing the steps of a direct solver apart, each as the best of several runs."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, StrMethodFormatter
from scipy import sparse

import factor
from experiments import peers, solvers, systems
from experiments.isolation import Stopwatch
from experiments.records import Row
from experiments.timing import shortest
from mace.reports.plots import GREY, MARKERS, new_figure, three_digits

REPEATING = {"paper": 0.5, "quick": 0.1}  # seconds


def ours(matrix: sparse.csr_array, seconds: float) -> tuple[Row, factor.Factor]:
    made: list[factor.Factor] = []

    def first() -> None:
        made.clear()  # a peer too frees its last factor first, and so gets that memory again
        made.append(factor.cholesky(matrix, precision="double"))

    times = {"first": shortest(first, seconds)}
    times["refactor"] = shortest(partial(made[0].refactor, matrix), seconds)
    return times | {"equations": matrix.shape[0], "flops": made[0].plan.flops}, made[0]


def ready_peer(matrix: sparse.csr_array, name: str, mode: str, traits: int = 1) -> peers.Peer:
    solvers.theirs(systems.grid(4, seed=0), Stopwatch(), name, mode, "double")
    return peers.PEERS[name](matrix, mode, traits)


def theirs(peer: peers.Peer, seconds: float) -> Row:
    def first() -> None:
        peer.order()
        peer.factor()

    return {"first": shortest(first, seconds), "refactor": shortest(peer.factor, seconds)}


def milliseconds(seconds: float) -> str:
    return three_digits(1000 * seconds)


def draw(labels: list[str], ratios: dict[str, list[float]]) -> Figure:
    figure, (panel,) = new_figure(size=(7.5, 1.2 + 0.3 * len(labels)))
    for (step, each), marker in zip(ratios.items(), MARKERS, strict=False):
        panel.semilogx(each, labels, linestyle="none", label=step, marker=marker)
    panel.axvline(1, color=GREY, linewidth=1, zorder=0)
    panel.grid(axis="y", color="#eeeeee")
    most = max(4, *map(max, ratios.values()))
    ticks = 2.0 ** np.arange(-1, np.ceil(np.log2(most)) + 1)
    panel.set(xlabel="The fastest peer's time / ours", xticks=ticks)
    panel.set_ylim(len(labels) - 0.5, -0.5)
    panel.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    panel.xaxis.set_minor_formatter(NullFormatter())
    figure.legend(loc="outside upper right", ncols=len(ratios), frameon=False)
    return figure
