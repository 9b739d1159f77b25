"""`mace.batch`: sizing the jobs that are due, and running as many at once as the memory allows."""

import json
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import loky
import polars as pl

from mace.errors import ClusterError, InputError
from mace.files.jobs import RECORD, SUMMARY, Job, read_jobs
from mace.files.lock import remove_abandoned_lock
from mace.files.output import Output, describe, for_spreadsheet, versions
from mace.files.sources import FilePath, Settings, as_path
from mace.files.swap import remove_abandoned
from mace.options.definition import takes
from mace.options.tools import BatchOptions, Resources
from mace.phases import Phases, Progress
from mace.process import stopping_cleanly
from mace.runs import job as one
from mace.runs.pools import DaskPool, LocalPool, Pool
from mace.runs.results import short_repr

_POLL = 2  # seconds between looks at the number of workers
_COLUMNS = {
    "job": pl.String,
    "status": pl.String,
    "equations": pl.Int64,
    "predicted_gb": pl.Float64,
    "seconds": pl.Float64,
    "message": pl.String,
}


@dataclass(frozen=True)
class Batch:
    """The results of `batch`.

    Attributes
    ----------
    out : pathlib.Path
        The folder that holds each job's folder.
    jobs : polars.DataFrame
        The table of jobs.csv. A job's status is "solved", "up to date" or "failed".
    """

    out: Path
    jobs: pl.DataFrame

    def __repr__(self) -> str:
        n, failed = len(self.jobs), len(self.jobs.filter(status="failed"))
        return short_repr(self, f"{n:,} job{'s' * (n != 1)} ({failed:,} failed)")


@dataclass(frozen=True)
class Task:
    name: str
    memory: int
    call: tuple[Any, ...]  # a function and its arguments


@takes(BatchOptions)
def batch(
    run: Settings,
    *,
    out: FilePath | None = None,
    workers: int | None = BatchOptions.workers,
    memory: float | None = BatchOptions.memory,
    scheduler: str | None = BatchOptions.scheduler,
    progress: Progress | None = None,
) -> Batch:
    """Run many jobs of `solve` or `correlations`. A second call does only those that are due.

    A job is due if its results are missing, or its inputs or options have changed.

    Parameters
    ----------
    run : path or dict
        A batch file in TOML, or a dictionary of its keys. An option that is set here overrides
        the key of that name.
    out : path, optional
        Each job gets a folder within this one. It is needed unless the file has the key `out`.
    {options}

    Returns
    -------
    Batch
        Each job's outcome. A job that fails is listed as such, and raises nothing.

    Raises
    ------
    InputError
        If the batch file cannot be used, or the scheduler cannot be reached.

    Examples
    --------
    >>> import tempfile
    >>> import mace
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     data = mace.simulate("fikse-small", scale=0.01, out=folder)
    ...     files = {name: f"{folder}/{name}.csv" for name in ("pedigree", "proofs", "parameters")}
    ...     mace.batch(files | {"job": [{"name": "first"}]}, out=f"{folder}/results")
    <Batch of 1 job (0 failed), with out, jobs>
    """
    given = {name: each for name, each in asdict(BatchOptions.of(locals())).items() if each}
    file, phases = read_jobs(run), Phases(progress)
    resources = Resources.of(file.resources | given)
    if (out := out or file.out) is None:
        raise InputError("the batch has no folder for its results: give --out, or the key out")
    inputs = [run, *{path for job in file.jobs for path in job.sources.values()}]
    output, folder = Output(out, [SUMMARY], inputs, RECORD), as_path(out).absolute()

    with phases("checking", f"{len(file.jobs):,} jobs"):
        known: dict[Path, str | None] = {}
        due = [job for job in file.jobs if not one.is_up_to_date(job, folder / job.name, known)]
    outcomes: dict[str, one.Outcome] = {job.name: {} for job in due}
    earlier = _earlier_outcomes(folder)
    outcomes = {
        job.name: outcomes.get(job.name, earlier.get(job.name, {}) | {"status": "up to date"})
        for job in file.jobs
    }
    if due:
        pool = (
            DaskPool(scheduler)
            if scheduler
            else LocalPool(min(resources.workers or loky.cpu_count(), len(due)))
        )
        with stopping_cleanly():
            try:
                _run_due(pool, due, folder, resources.memory, outcomes, phases)
            except ClusterError as error:
                for each in outcomes.values():
                    if each.get("status") in (None, "sized"):
                        each |= one.failure(str(error))
            finally:
                pool.close()
                remove_abandoned(folder)  # by processes that were killed as they wrote
                for job in due:
                    remove_abandoned_lock(folder / job.name)

    rows = [
        {"job": name, "predicted_gb": round(each["memory"] / 1e9, 3) if "memory" in each else None}
        | each
        for name, each in outcomes.items()
    ]
    table = pl.DataFrame([{key: row.get(key) for key in _COLUMNS} for row in rows], schema=_COLUMNS)
    record = {"inputs": describe({"batch": run}), "versions": versions(), "seconds": phases.seconds}
    output.write({SUMMARY: for_spreadsheet(table)}, record | {"jobs": outcomes}, phases)
    return Batch(as_path(out), table)


def _run_due(
    pool: Pool,
    due: list[Job],
    folder: Path,
    memory: float | None,
    outcomes: dict[str, one.Outcome],
    phases: Phases,
) -> None:
    """Size the jobs and then solve them, noting each outcome as it comes."""
    pool.start()
    budget = 1e9 * memory if memory else pool.memory

    def complete(phase: str, tasks: list[Task]) -> None:
        with phases(phase, f"{len(tasks):,} jobs"):
            for done, (name, outcome) in enumerate(within_budget(pool, tasks, budget), 1):
                outcomes[name] |= outcome
                phases.advance(done / len(tasks))

    complete("sizing", [Task(job.name, one.reading_memory(job), (one.size, job)) for job in due])
    sized = [job for job in due if outcomes[job.name]["status"] == "sized"]
    complete(
        "solving",
        [
            Task(job.name, outcomes[job.name]["memory"], (one.run, job, folder / job.name))
            for job in sized
        ],
    )


def _earlier_outcomes(folder: Path) -> dict[str, one.Outcome]:
    try:
        jobs = json.loads((folder / RECORD).read_text(encoding="utf-8"))["jobs"]
        return {name: each for name, each in jobs.items() if each["status"] != "failed"}
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return {}


def within_budget(
    pool: Pool, tasks: list[Task], budget: float
) -> Iterator[tuple[str, one.Outcome]]:
    """Start the largest task that fits beside the running ones, and yield each as it ends."""
    most = min(budget, pool.largest)
    for task in tasks:
        if task.memory > most:
            yield (
                task.name,
                one.failure(
                    f"it needs about {task.memory / 1e9:.2f} GB, and may have {most / 1e9:.2f} GB: "
                    "give it more memory"
                ),
            )
    waiting = sorted((task for task in tasks if task.memory <= most), key=lambda task: -task.memory)
    running: dict[Future[Any], Task] = {}
    while waiting or running:
        for _ in range(pool.slots() - len(running)):
            room = budget - sum(task.memory for task in running.values())
            if chosen := next((task for task in waiting if task.memory <= room), None):
                waiting.remove(chosen)
                running[pool.submit(*chosen.call)] = chosen
        ended = wait(running, _POLL, FIRST_COMPLETED).done
        for future in sorted(ended, key=_has_failed):
            if _has_failed(future):
                pool.slots()  # raises if the fault is the cluster's
            yield running.pop(future).name, _outcome(future.result)


def _has_failed(future: Future[Any]) -> bool:
    return future.cancelled() or future.exception() is not None


def _outcome(result: Callable[[], one.Outcome]) -> one.Outcome:
    try:
        return result()
    except Exception as error:  # whatever ends one job, the others go on
        reason = str(error).strip().split("\n")[0]
        return one.failure(
            f"its process failed ({type(error).__name__}: {reason}): call again, with more memory "
            "if it was killed"
        )
