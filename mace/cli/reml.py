"""`mace reml`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

import mace
from mace.cli.fixed import show_fixed
from mace.cli.flags import Base, Compare, Out, with_flags
from mace.cli.terminal import (
    running,
    say,
    say_converged,
    say_published,
    say_report,
    show_data,
    show_table,
)
from mace.options.inference import FormulaOptions, InferenceOptions
from mace.options.national import ClusterOptions, CurveOptions, ReportOptions
from mace.options.reading import DataReading
from mace.options.reml import RemlOptions
from mace.reports.numbers import significant

if TYPE_CHECKING:
    import polars as pl

_MOST_ROWS = 60
_NOT_SHOWN = ("sampling_share", "note")


@with_flags(
    RemlOptions,
    InferenceOptions,
    FormulaOptions,
    CurveOptions,
    ReportOptions,
    ClusterOptions,
    DataReading,
)
def reml(
    model: Annotated[
        Path,
        Argument(
            help="The TOML file that states the model. It needs no variances.", metavar="FILE"
        ),
    ],
    out: Out,
    base: Base = None,
    compare: Compare = None,
    **options: Any,
) -> None:
    """Estimate the variances, heritabilities and correlations of a model.

    The method is restricted maximum likelihood (REML). The results are
    variances.csv, ratios.csv, the breeding values, and a model.toml with the
    estimates, which mace blup takes as it stands.
    """
    with running() as progress:
        result = mace.reml(model, out=out, base=base, compare=compare, **options, progress=progress)
    run = result.run
    show_data(run["data"])
    labels = {"row_label": "of", "column_label": "with"}
    _show(result.variances.drop("row", "column").rename(labels), out / "variances.csv")
    _show(result.ratios.rename({"trait": "of", "other_trait": "with"}), out / "ratios.csv")
    if "note" in result.ratios.columns:
        notes = result.ratios.drop_nulls(["note", "trait"]).unique("ratio", maintain_order=True)
        for ratio, trait, note in notes.select("ratio", "trait", "note").iter_rows():
            say(f"The {ratio} of {trait}: {note}")
    say_published(result)
    show_fixed(result, options, out)
    say_converged(run)
    say(f"Results are in {out}; the model with the estimates in {out / 'model.toml'}")
    say_report(out, asked=options["report"])


def _show(table: "pl.DataFrame", path: Path) -> None:
    """The names and then the figures, without the columns that are empty."""
    last = ["estimate", "standard_error", "mark"]
    names = [name for name in table.columns if name not in (*last, *_NOT_SHOWN)] + last
    names = [name for name in names if table[name].count()]
    short = {"standard_error": "SE", "residual_class": "class"}
    digits = {"estimate": 4, "standard_error": 2}
    rows = table.head(_MOST_ROWS).iter_rows(named=True)
    show_table(
        [short.get(name, name) for name in names],
        (
            [significant(row[n], digits[n]) if n in digits else row[n] or "" for n in names]
            for row in rows
        ),
        fold=False,
    )
    if len(table) > _MOST_ROWS:
        say(f"The other {len(table) - _MOST_ROWS:,} rows are in {path}")
