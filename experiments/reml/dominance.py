"""Additive and dominance variances of pigs in litters, at two sizes and two depths of pedigree."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import mace
from experiments import systems
from experiments.isolation import Stopwatch, isolated
from experiments.measurements import Measurements
from experiments.records import Row
from experiments.reml import fits
from experiments.reml.fits import FIT_HEADER
from experiments.report import Report
from mace.simulation.litters import LITTER, VARIANCES, Litters, simulate_litters

ANIMALS = {"paper": (10_000, 100_000), "quick": (1_000, 3_000)}
GENERATIONS = {"paper": (5, 10), "quick": (2, 3)}  # a small line would grow too inbred in more


def model_of(pigs: Litters) -> dict[str, Any]:
    """Under selection, an unknown sire needs the group of its generation."""
    ids = np.arange(len(pigs.sire)) + 1
    pedigree = pl.DataFrame({"animal": ids, "sire": pigs.sire + 1, "dam": pigs.dam + 1})
    groups = pl.Series(pigs.generation).set(pl.Series(pigs.generation < 2), None)
    data = pl.DataFrame({"id": ids, "pen": pigs.pen, "weight": pigs.weight})
    return {
        "pedigree": pedigree.with_columns(sire_group=groups),
        "data": data.drop_nans(),
        "traits": ["weight"],
        "fixed": {"classes": ["pen"]},
        "genetic": {"columns": ["id"]},
        "random": [{"name": "dominance", "column": "id", "relationship": "dominance"}],
    }


def measure(measurements: Measurements) -> None:
    scale, seed = measurements.record["scale"], measurements.seed
    for generations in GENERATIONS[scale]:
        measurements.row(_key(generations), _fit_each, ANIMALS[scale], generations, seed)


def _key(generations: int) -> str:
    return f"dominance | {generations} generations"


def _fit_each(sizes: tuple[int, ...], generations: int, seed: int) -> Row:
    """Both sizes are one row, as their times are compared."""
    found = []
    _warm_up()
    for animals in sizes:
        with tempfile.TemporaryDirectory() as name:
            pigs, out = simulate_litters(animals, generations, seed), Path(name) / "out"
            model = systems.on_disk(model_of(pigs), Path(name))
            row = isolated(_run, partial(mace.reml, model), out) | {"animals": animals}
            if "failed" in row:
                return row
            if row["converged"]:
                table = pl.read_csv(out / "variances.csv")
                row["variances"] = table.select("estimate", "standard_error").rows()
            found.append(row)
    return {"fits": found}


def _warm_up() -> None:
    for method in ("exact", "sampled"):
        with fits.unwarned():
            mace.reml(model_of(simulate_litters(2000, 2, 0)), method=method, max_rounds=1)


def _run(watch: Stopwatch, fit: fits.Fit, out: Path) -> Row:
    _warm_up()
    return fits.run(watch, fit, out)


def render(report: Report) -> None:
    truths = ", ".join(f"{value:g}" for value in VARIANCES.values())
    report.text(
        f"""`mace reml` estimates additive and dominance variances from a pedigree, with its default
        settings and in a process of its own. The simulated pigs are born in litters of {LITTER},
        and the heaviest become parents. A tenth have no record, and one litter in a hundred has an
        unknown sire, who has the fixed group of its generation. Their merits come from simulated
        genes, and not from the model that is fitted. Among the founders, the three variances are
        {truths}."""
    )
    lines = []
    for generations in GENERATIONS["quick" if report.is_quick else "paper"]:
        rows = report.rows.finished(_key(generations))["fits"]
        for row in rows:
            variances = [f"{v:.1f} ± {se or 0:.1f}" for v, se in row.get("variances", [])]
            cost = f"{row['total'] / rows[0]['total']:.1f}", f"{row['peak_memory'] / 1e9:.2f}"
            size = str(generations), f"{row['animals']:,}"
            lines.append([*size, *fits.fit_cells(row), *cost, *(variances or [""] * 3)])
    header = ["Generations", "Pigs", *FIT_HEADER, "Time / the smaller's", "Peak (GB)"]
    report.table("dominance", [*header, "Additive", "Dominance", "Residual"], lines)
    report.text(
        """The cost does not grow in proportion to the pigs. The deeper the pedigree, the more of
        its full-sib families are related, and the work on them grows with the square of their
        number or faster."""
    )
