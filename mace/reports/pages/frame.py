"""What every report has around its own sections: a summary, warnings and the run's details."""

from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mace.reports.numbers import counted, number, significant
from mace.reports.pages.html import bullets, document, paragraph, table, tag, with_contents

_INPUTS = {
    "trait_info": "trait information",
    "cross_reference": "cross-reference",
    "residual_correlations": "residual correlations",
}
_SOLVER = {
    "ordering": "Order of elimination",
    "engine": "Program that computed the factor",
    "precision": "Precision of the factor",
    "flops": "Floating-point operations for the factor",
    "rank": "Independent equations (the rank)",
    "relaxation": "Share of each step that was taken (the relaxation)",
    "estimated_error": "Estimated error left, in standard errors of prediction",
}


def page(
    title: str,
    command: str,
    summary: Sequence[str],
    run: dict[str, Any],
    warnings: Sequence[str],
    sections: Iterable[str],
) -> str:
    """The `summary` is an introduction and then the findings. Empty ones are left out."""
    made = datetime.now().astimezone().strftime("%Y-%m-%d at %H:%M %Z")
    version, (introduction, *findings) = run["versions"]["sparse-mace"], summary
    if warnings:
        findings.append(f"The run gave {counted(len(warnings), 'warning')}, listed below.")
        sections = [tag("h2", "Warnings"), bullets(warnings), *sections]
    body = [
        paragraph(f"Written on {made} by the command mace {command} (sparse-mace {version})."),
        tag("h2", "Summary"),
        paragraph(introduction),
        bullets(filter(None, findings)),
    ]
    return document(title, [*body, *with_contents([*sections, *_details(run)])])


def span(one: str, several: str, values: ArrayLike, style: str = ".2f") -> str:
    """A sentence for a summary, from the subject for one value or for several. NaN is no value."""
    known = (figures := np.asarray(values, dtype=float))[np.isfinite(figures)]
    if not len(known):
        return ""
    low, high = number(known.min(), style), number(known.max(), style)
    if low == high:
        return f"{one} is {low}." if len(known) == 1 else f"{several} are all {low}."
    return f"{several} lie between {low} and {high}."


def international_title(subject: str, run: dict[str, Any]) -> str:
    chosen = " ".join(filter(None, (run["options"]["breed"], run["options"]["trait"])))
    return f"{subject}{': ' * bool(chosen)}{chosen}"


def international_sizes(run: dict[str, Any]) -> str:
    sizes = run["sizes"]
    return (
        f"The data are {counted(sizes['records'], 'record')} in "
        f"{counted(sizes['countries'], 'country', 'countries')}, where a record is one bull's "
        f"result in one country. {pedigree_size(sizes)}"
    )


def pedigree_size(sizes: dict[str, int]) -> str:
    groups = f", and {counted(sizes['groups'], 'genetic group')} in the place of unknown parents"
    return (
        f"The pedigree has {counted(sizes['animals'], 'animal')}{groups * bool(sizes['groups'])}."
    )


def base(run: dict[str, Any], value: str) -> str:
    if "base" not in run:
        return ""
    which = f" with {run['options']['base']}" if "base" in run["options"] else " that were listed"
    return (
        f"The mean {value} of the {counted(run['base']['animals'], 'animal')}{which} is set to 0."
    )


def left_out(run: dict[str, Any]) -> str:
    counts = [f"{n:,} with {reason}" for reason, n in run["data"]["left_out"].items()]
    if not counts:
        return paragraph("No row of the data was left out.")
    return paragraph(f"These rows of the data were left out: {'; '.join(counts)}.")


def _details(run: dict[str, Any]) -> list[str]:
    inputs = [(_INPUTS.get(role, role).capitalize(), name) for role, name in run["inputs"].items()]
    seconds = [(step.capitalize(), number(s, ",.2f")) for step, s in run["seconds"].items()]
    choices = [
        (label, value if isinstance(value, str) else significant(value, 3))
        for key, label in _SOLVER.items()
        if (value := run.get("solver", {}).get(key)) is not None
    ]
    if reductions := run["options"].get("reduce"):
        choices.append(("Reductions of the equations, which change no result", reductions))
    return [
        tag("h2", "The run"),
        paragraph("The file run.json, beside this page, has these details and every option."),
        table(["Input", "Read from"], inputs, texts=2),
        table(["Solver", "Value"], choices) * bool(choices),
        table(["Step", "Seconds"], seconds),
    ]
