"""Ducrocq's Figures 3 to 5, and the eigenvalue against the depth of a pedigree."""

from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from experiments.ducrocq.following import CHANGES
from experiments.ducrocq.measuring import EIGENVALUES
from experiments.report import paper_style
from mace.reports.plots import COLOURS, GREY, new_figure

Rows = dict[str, Any]


def curves(runs: Rows, key: str, label: str) -> Figure:
    figure, (panel,) = new_figure(size=(6.0, 3.6))
    for name, run in runs.items():
        name += ", diverges" * (run["status"] == "diverged")
        panel.semilogy(
            np.arange(len(run[key])) + 1, run[key], label=name, markevery=20, markersize=4
        )
    panel.set(xlabel="Round", ylabel=label, ylim=(1e-8, 10), xlim=(0, 300))
    figure.legend(loc="outside right center", frameon=False, fontsize=9)
    return figure


def errors(means: Rows, published: dict[str, dict[int, float]]) -> Figure:
    figure, (panel,) = new_figure(size=(6.0, 3.4))
    for (name, points), colour in zip(published.items(), COLOURS, strict=False):
        curve = means[name]
        panel.semilogy(np.arange(len(curve)) + 1, curve, label=name, color=colour, marker="")
        panel.plot(
            *zip(*points.items(), strict=True), label=f"{name}, paper", **paper_style(colour)
        )
    panel.set(xlabel="Round", ylabel="Mean difference (points)", xlim=(0, 160), ylim=(1e-5, 1))
    figure.legend(loc="outside right center", frameon=False, fontsize=9)
    return figure


def classes(run: Rows) -> Figure:
    figure, (panel,) = new_figure(size=(6.0, 3.4))
    shares = np.diff(run["classes"], prepend=0, append=1)
    labels = [
        f"under {CHANGES[0]:g}",
        *(f"{a:g} to {b:g}" for a, b in pairwise(CHANGES)),
        f"over {CHANGES[-1]:g}",
    ]
    colours = colormaps["viridis_r"](np.linspace(0, 1, len(labels)))
    panel.stackplot(np.arange(len(shares)) + 1, 100 * shares.T, labels=labels, colors=colours)
    panel.set(xlabel="Round", ylabel="Animals (%)", xlim=(1, len(shares)), ylim=(0, 100))
    figure.legend(loc="outside right center", title="Change (points)", frameon=False, fontsize=9)
    return figure


def depths(pedigrees: Rows) -> Figure:
    figure, axes = new_figure(1, 2, size=(4.4, 4.4))
    for panel, case in zip(axes, ("with groups", "no groups"), strict=True):
        for name, row in pedigrees.items():
            style: Rows = {}
            if name.startswith("simulated"):
                style = {"color": GREY, "marker": "", "ls": "--" if "complete" in name else "-"}
            panel.plot(np.arange(len(row[case])) + 1, row[case], label=name, markersize=4, **style)
        panel.axhline(EIGENVALUES[1], color="black", linewidth=0.8, linestyle=":", marker="")
        panel.set(xlabel="Generations traced", title=case.capitalize())
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes[0].set(ylabel="Largest eigenvalue (log scale)", yscale="log", ylim=(1, None))
    axes[0].yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes[1].set(ylabel="Largest eigenvalue", ylim=(1, None))
    entries = axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure
