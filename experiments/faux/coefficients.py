"""Inbreeding and the inverse of A: beside sgkit and PyAGH, and as pedigrees grow."""

from collections.abc import Callable
from functools import partial
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from experiments.faux.published import TABLE_3
from experiments.isolation import Stopwatch, isolated
from experiments.measurements import Measurements, pedigree_name
from experiments.records import under
from experiments.report import Report
from experiments.solvers import OURS
from factor import relationship
from mace.files.pedigree import read_pedigree
from mace.reports.plots import three_digits
from mace.simulation.herdbook import simulate_herdbook
from ordering.kernel import Array

DENSE_LIMIT = 20_000  # animals; above it a dense matrix is not tried
Prepared = Callable[[], Array]  # gives a figure for each animal, to compare the packages by


def measure(measurements: Measurements, pedigrees: list[Path]) -> None:
    paper = measurements.paper_scale

    def simulated(animals: int) -> Array:
        book = simulate_herdbook(animals / TABLE_3["Animals"], measurements.seed)
        return np.stack([book.sire, book.dam])

    def time(load: Callable[[], Array], package: str, task: str) -> dict[str, Any]:
        parents = load()
        is_dense = package == "PyAGH" or (package, task) == ("sgkit", "inverse")
        if is_dense and parents.shape[1] > DENSE_LIMIT:
            return {"failed": "dense: not run"}
        return isolated(_time, package, task, parents, limit=None if package == OURS else 60)

    compared = {
        f"simulated, {n:,}": partial(simulated, n)
        for n in ((10_000, 387_499) if paper else (2_000,))
    }
    for path in pedigrees:
        compared[pedigree_name(path)] = partial(_real, path)
    for name, load in compared.items():
        for package in (OURS, *filter(find_spec, ("sgkit", "PyAGH"))):
            for task in ("inbreeding", "inverse"):
                measurements.row(f"peers | {name} | {package} | {task}", time, load, package, task)
    for n in (500_000, 1_000_000, 2_000_000, 5_000_000) if paper else (50_000, 100_000):
        measurements.row(f"growth | {n}", time, partial(simulated, n), OURS, "inverse")


def _real(path: Path) -> Array:
    return read_pedigree(path).parents


def _ours(task: str, parents: Array) -> Prepared:
    if task == "inbreeding":
        return partial(relationship.inbreeding, *parents)
    return lambda: relationship.a_inverse(*parents).diagonal()


def _sgkit(task: str, parents: Array) -> Prepared:
    import sgkit
    import xarray

    data = xarray.Dataset({"parent": (["samples", "parents"], np.ascontiguousarray(parents.T))})
    if task == "inbreeding":
        return lambda: (
            sgkit.pedigree_inbreeding(
                data, allow_half_founders=True
            ).stat_pedigree_inbreeding.values
        )
    # The inverse of the kinships is twice that of A, and asking for A's would build both.
    return lambda: (
        np.diag(
            sgkit.pedigree_inverse_kinship(
                data, allow_half_founders=True
            ).stat_pedigree_inverse_kinship.values
        )
        / 2
    )


def _pyagh(task: str, parents: Array) -> Prepared:
    """It has the dense A and no inverse, which therefore comes from LAPACK."""
    import pandas
    import PyAGH
    from scipy.linalg import inv

    ids = np.arange(1, parents.shape[1] + 1)
    frame = pandas.DataFrame({"id": ids, "sire": parents[0] + 1, "dam": parents[1] + 1}).astype(str)
    if task == "inbreeding":
        return lambda: np.diag(PyAGH.makeA(frame)[0]) - 1
    return lambda: np.diag(inv(PyAGH.makeA(frame)[0], overwrite_a=True, assume_a="pos"))


def _time(watch: Stopwatch, package: str, task: str, parents: Array) -> dict[str, Any]:
    prepare = {OURS: _ours, "sgkit": _sgkit, "PyAGH": _pyagh}[package]
    prepare(task, np.array([[-1, -1, 0, 0], [-1, -1, 1, 2]]))()
    work = prepare(task, parents)
    with watch(task):
        figures = work()
    return {
        "animals": parents.shape[1],
        "mean": float(figures.mean()),
        "version": metadata.version(package),
    }


def render(report: Report) -> None:
    rows = report.rows
    runs = under(rows, "peers")
    packages = list(dict.fromkeys(key.split(" | ")[1] for key in runs))
    versions = {
        key.split(" | ")[1]: row["version"] for key, row in runs.items() if "version" in row
    }
    report.text(
        f"""This goes beyond the paper. A holds the relationships of the whole pedigree. The times
        are seconds from a sorted pedigree, after compiling, for
        {", ".join(f"{name} {version}" for name, version in versions.items())}. The inverse includes
        inbreeding. sgkit's inverse is dense, and PyAGH has only the dense A, which LAPACK inverts
        for it; neither is tried above {DENSE_LIMIT:,} animals. The last column is the largest
        difference from us in the mean inbreeding, or in the mean of the inverse's
        diagonal."""
    )
    lines = []
    for name in dict.fromkeys(key.split(" | ")[0] for key in runs):
        for task in ("inbreeding", "inverse"):
            found = [
                runs.get(f"{name} | {package} | {task}", {"failed": ""}) for package in packages
            ]
            own = runs[f"{name} | {OURS} | {task}"]
            differences = [abs(row["mean"] - own["mean"]) for row in found[1:] if "mean" in row]
            cells = (
                row["failed"] if "failed" in row else three_digits(row["total"]) for row in found
            )
            lines.append([name, task, *cells, f"{max(differences):.0e}" if differences else ""])
    report.table("peers", ["Pedigree", "Task", *packages, "Difference"], lines)
    report.text("The last table shows how our time grows with the pedigree.")
    report.table(
        "growth",
        ["Simulated animals", "Inbreeding and inverse (s)", "Peak (GB)"],
        [
            [f"{row['animals']:,}", three_digits(row["total"]), f"{row['peak_memory'] / 1e9:.2f}"]
            for row in under(rows, "growth").values()
            if "failed" not in row
        ],
    )
