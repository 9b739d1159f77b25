"""A routine international run: every breed and trait, from one joined file 300."""

import json
import shutil
import tempfile
import time
from collections import Counter
from contextlib import nullcontext
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import psutil

import mace
from experiments.measurements import Measurements
from experiments.records import Row, under
from experiments.report import Report
from mace.files.submission import UNKNOWN_PARENT, as_file, as_proofs, record_lines, with_decimals
from mace.pedigrees.ids import names_at
from mace.simulation.designs import DESIGNS
from mace.simulation.population import FIRST_YEAR
from mace.simulation.proofs import Simulation, simulate_design

# Each breed's size, as a share of Fikse's Large, and its countries.
BREEDS = {
    "HOL": (1.0, 25),
    "SIM": (0.2, 10),
    "RDC": (0.12, 12),
    "JER": (0.08, 10),
    "BSW": (0.07, 9),
    "GUE": (0.01, 6),
}
TRAITS = {"paper": 27, "quick": 3}
SHARE = {"paper": 1.0, "quick": 0.03}
_IN_EVERY_COUNTRY = 3  # traits, as those of production are
_COUNTRIES_WITH_ANOTHER, _BULLS_WITH_ANOTHER = 0.7, 0.6
_WORK = {
    "Building": ("building",),
    "Solving": ("ordering", "factoring", "solving", "preconditioning", "iterating", "back-solving"),
    "Writing": ("writing",),
}
_BATCH = """
pedigree = "file200.{breed}"
proofs = "file300"
trait_info = "file301"
parameters = "parameters/{breed}-{trait}.csv"
make_groups = 30
bend = true
"""


def measure(measurements: Measurements) -> None:
    scale, cores = measurements.record["scale"], psutil.cpu_count() or 1
    ways = {"one process": 1, "the default": cores}
    ways |= {"Dask": cores} if find_spec("distributed") and measurements.paper_scale else {}
    with tempfile.TemporaryDirectory() as name:
        batch = Path(name) / "batch.toml"

        def row(way: str) -> Row:
            if not batch.exists():
                write_inputs(batch, SHARE[scale], TRAITS[scale], measurements.seed)
                _compile()
            return _timed(batch, ways[way], on_dask=way == "Dask")

        for way in ways:
            measurements.row(f"routine | {way}", row, way)


def write_inputs(batch: Path, share: float, n_traits: int, seed: int) -> None:
    folder, rng = batch.parent, np.random.default_rng(seed)
    (folder / "parameters").mkdir()
    traits, proofs, details = [f"t{k:02}" for k in range(n_traits)], [], []
    for breed, (size, countries) in BREEDS.items():
        design = DESIGNS["fikse-large"].scaled(max(size * share, 0.005))
        simulation = simulate_design(replace(design, countries=countries), seed)
        codes = pl.Series("country", [f"C{k:02}" for k in range(countries)])
        ids = _write_pedigree(folder / f"file200.{breed}", simulation, breed, codes)
        for k, trait in enumerate(traits):
            takes_part = rng.permutation(countries) < countries * _COUNTRIES_WITH_ANOTHER
            takes_part |= k < _IN_EVERY_COUNTRY
            names = {"breed": breed, "trait": trait}
            bulls = 1.0 if k < _IN_EVERY_COUNTRY else _BULLS_WITH_ANOTHER
            proofs.append(_proofs(simulation, ids, codes, takes_part, bulls, names, rng))
            own = codes.filter(takes_part)
            h2 = with_decimals(simulation.heritability[takes_part], 6)
            details.append(
                record_lines("301", names | {"country": own, "h2": h2, "merit": "T+"}, own)
            )
            correlations = simulation.correlations[np.ix_(takes_part, takes_part)]
            table = {"country": own, "sire_sd": simulation.sire_sd[takes_part]}
            pl.DataFrame(table | dict(zip(own, correlations, strict=True))).write_csv(
                folder / "parameters" / f"{breed}-{trait}.csv"
            )
    as_file(pl.concat(proofs))(folder / "file300")
    as_file(pl.concat(details))(folder / "file301")
    batch.write_text(f"breeds = {list(BREEDS)}\ntraits = {traits}{_BATCH}")


def _write_pedigree(path: Path, simulation: Simulation, breed: str, codes: pl.Series) -> pl.Series:
    animals = simulation.population
    sex = pl.Series(["F", "M"]).gather(animals.male.astype(int))
    number = pl.int_range(1, len(sex) + 1, eager=True).cast(pl.String).str.zfill(12)
    ids = breed + codes.gather(animals.country) + sex + number
    fields = {"animal": ids, "birth_year": pl.Series(10_000 * (FIRST_YEAR + animals.year) + 701)}
    for name, parent in (("sire", animals.sire), ("dam", animals.dam)):
        fields[name] = names_at(ids, parent).fill_null(UNKNOWN_PARENT)
    as_file(record_lines("200", fields, ids))(path)
    return ids


def _proofs(
    simulation: Simulation,
    ids: pl.Series,
    codes: pl.Series,
    takes_part: Any,
    share: float,
    names: dict[str, str],
    rng: np.random.Generator,
) -> pl.Series:
    """Of the youngest `share` of the bulls. Each proof is a new record, shrunk by its own EDC."""
    records, sd = simulation.model.records, simulation.sire_sd
    animal = records.node - simulation.model.lineage.n_groups
    rows = takes_part[records.country] & (animal >= np.quantile(animal, 1 - share))
    animal, country, variance = animal[rows], records.country[rows], records.variance[rows]
    value = rng.normal(simulation.true_proofs[animal, country], np.sqrt(variance))
    edc = pl.Series(simulation.edc[rows].round().clip(10).astype(int))
    fields = {"country": codes.gather(country), "animal": ids.gather(animal), "edc": edc}
    fields["proof"] = as_proofs(value / (1 + variance / sd[country] ** 2))
    given: dict[str, Any] = {"type_of_proof": "11", "status": "10", "daughters": edc, "herds": edc}
    return record_lines("300", names | fields | given, fields["animal"])


def _compile() -> None:
    """The kernels are compiled once a machine, and every process then loads them."""
    for solver in ("direct", "pcg"):
        data = mace.simulate("fikse-small", scale=0.01)
        files = data.pedigree.drop("sire_group", "dam_group"), data.proofs, data.parameters
        mace.solve(*files, deregress=True, make_groups=30, solver=solver)


def _timed(batch: Path, workers: int, *, on_dask: bool) -> Row:
    out, starts = batch.parent / "results", []

    def note(text: str) -> None:
        if text.startswith("solving"):
            starts.append(time.perf_counter())

    with _cluster(workers) if on_dask else nullcontext() as cluster:
        where = {"scheduler": cluster.scheduler_address} if cluster else {"workers": workers}
        began = time.perf_counter()
        jobs = mace.batch(batch, out=out, progress=note, **where).jobs
        total = time.perf_counter() - began
    if len(failed := jobs.filter(status="failed")):
        return {"failed": failed["message"][0]}
    runs = [json.loads((out / job / "run.json").read_text()) for job in jobs["job"]]
    phases: Counter[str] = Counter()
    for run in runs:
        phases.update(run["seconds"])
    shutil.rmtree(out)
    return {
        "total": total,
        "first_job": starts[0] - began,
        "workers": workers,
        "phases": dict(phases),
        "jobs": len(runs),
        "proofs": sum(run["sizes"]["records"] for run in runs),
        "most_equations": jobs["equations"].max(),
        "written": sum(sum(run["bytes"].values()) for run in runs),
    }


def _cluster(workers: int) -> Any:
    from distributed import LocalCluster

    where = {"host": "127.0.0.1", "dashboard_address": None}
    return LocalCluster(n_workers=workers, threads_per_worker=1, **where)


def render(report: Report) -> None:
    rows = {way: row for way, row in under(report.rows, "routine").items() if "total" in row}
    first = report.rows.finished("routine | one process")
    report.text(
        f"""`mace batch` solves {first["jobs"]} simulated systems, of {len(BREEDS)} breeds with
        6 to 25 countries each. One joined file 300 has their {first["proofs"]:,} national proofs.
        Each job deregresses its proofs and solves up to {first["most_equations"]:,} equations, and
        the results take {first["written"] / 1e9:.1f} GB. The times of the steps are sums over all
        jobs. The *work* is the sum of building, solving and writing."""
    )
    lines = []
    for way, row in rows.items():
        work = [sum(row["phases"].get(step, 0) for step in steps) for steps in _WORK.values()]
        times = [row["total"], row["first_job"], row["phases"]["deregressing"], *work]
        busy = (sum(work) + row["phases"]["deregressing"]) / (row["workers"] * row["total"])
        shares = f"{row['total'] / sum(work):.2f}", f"{busy:.0%}"
        lines.append([way, str(row["workers"]), *(f"{s:.1f}" for s in times), *shares])
    steps = ["Whole run", "Until the first job", "Deregressing", *_WORK]
    header = ["Run in", "Processes", *(f"{step} (s)" for step in steps), "Whole run / work", "Busy"]
    report.table("routine", header, lines)
    report.text(
        """*Busy* is the share of all processes' time that goes into deregressing and the work. The
        rest is for starting, reading and checking. The kernels have been compiled before."""
    )
