"""The report of a run, as one more of its files."""

from collections.abc import Callable
from typing import Any

import polars as pl

from mace.errors import InputError, warn
from mace.files.model import ModelFile
from mace.files.output import Content
from mace.inputs.national import Inputs
from mace.mixed.reml.estimate import Estimate
from mace.phases import Phases
from mace.reports.national import Evaluated

REPORT = "report.html"


def require_folder(out: object, *, report: bool) -> None:
    if report and out is None:
        raise InputError("a report needs a folder: give `out`")


def report_file(render: Callable[[], str], phases: Phases) -> dict[str, Content]:
    """Results may have taken hours, so they are written even if their page cannot be drawn."""
    try:
        with phases("reporting"):
            page = render().encode("utf-8", "backslashreplace")  # a path need not be valid text
    except Exception as error:
        warn(f"the results are written without {REPORT}, which could not be drawn: {error!r}")
        return {}
    return {REPORT: lambda path: path.write_bytes(page)}


def national_page(
    file: ModelFile,
    inputs: Inputs,
    evaluated: Evaluated,
    variances: tuple[pl.DataFrame, pl.DataFrame | None],
    run: dict[str, Any],
    warnings: list[str],
    estimate: Estimate | None = None,
) -> str:
    """`variances` are their own table and that of their ratios."""
    from mace.reports.pages.national import Results, render

    given = file, inputs.given, inputs.pedigree, evaluated
    return render(Results(*given, *variances, run, estimate), warnings)
