"""`mace.batch`: running the jobs that are due, as many at once as the memory allows."""

import json
import shutil
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import nullcontext
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import loky
import polars as pl

from mace.errors import ClusterError, InputError
from mace.files.jobs import RECORD, SUMMARY, Job, read_jobs
from mace.files.lock import remove_abandoned_lock
from mace.files.output import Output, checksums, describe, for_spreadsheet, versions
from mace.files.sources import FilePath, Settings, as_path
from mace.files.swap import hidden_name, remove_abandoned
from mace.options.definition import takes
from mace.options.tools import BatchOptions, Resources
from mace.phases import Phases, Progress
from mace.process import stopping_cleanly
from mace.runs import job as one
from mace.runs.pools import DaskPool, LocalPool, Pool
from mace.runs.results import short_repr
from mace.runs.sharing import Prepared, shared_files

_POLL = 2  # seconds between looks at the number of workers
_PLENTY = 1e15  # bytes, for a cluster without limits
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
    memory: float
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
    inputs = {path for job in file.jobs for path in one.input_files(job).values()}
    output, folder = Output(out, [SUMMARY], [run, *inputs], RECORD), as_path(out).absolute()

    with phases("checking", f"{len(file.jobs):,} jobs"):
        known, prepared = checksums({str(path): path for path in inputs}), {}
        for job in file.jobs:
            paths = one.input_files(job).items()
            own = {role: known[str(path)] for role, path in paths if str(path) in known}
            if not one.is_up_to_date(job, folder / job.name, own):
                prepared[job.name] = Prepared(own)
        due = [job for job in file.jobs if job.name in prepared]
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
        running = _Running(pool, due, prepared, folder, outcomes, phases)
        with stopping_cleanly():
            try:
                running.complete(resources.memory)
            except ClusterError as error:
                for each in outcomes.values():
                    if each.get("status") in (None, "sized"):
                        each |= one.failure(str(error))
            finally:
                pool.close()
                shutil.rmtree(running.scratch, ignore_errors=True)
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


@dataclass
class _Running:
    """The jobs that are due. Each outcome is noted as it comes."""

    pool: Pool
    jobs: list[Job]
    prepared: dict[str, Prepared]
    folder: Path
    outcomes: dict[str, one.Outcome]
    phases: Phases

    def __post_init__(self) -> None:
        self.scratch = self.folder / hidden_name()

    def complete(self, memory: float | None) -> None:
        """Each job first tries with an even share of the memory, which spares sizing it apart."""
        self.pool.start()
        budget = 1e9 * memory if memory else self.pool.memory
        self._read_shared(budget)
        even = min(budget / self.pool.slots(), self.pool.largest, _PLENTY) // 1
        waiting = [job for job in self.jobs if "status" not in self.outcomes[job.name]]
        with self.phases("sizing", f"{len(waiting):,} jobs"):
            least = {job.name: one.least_memory(job, self.prepared[job.name]) for job in waiting}
        waiting.sort(key=lambda job: -least[job.name])
        self._solve([(job, max(least[job.name], even)) for job in waiting], budget)
        large = [job for job in waiting if self.outcomes[job.name]["status"] == "sized"]
        self._solve([(job, self.outcomes[job.name]["memory"]) for job in large], budget)

    def _read_shared(self, budget: float) -> None:
        files = {file.folder.name: file for file in shared_files(self.jobs, self.scratch)}
        tasks = [
            Task(name, one.reading_memory([file.path]), (one.share, file))
            for name, file in files.items()
        ]
        found = dict(self._each("reading", "shared files", tasks, budget))
        for name, file in files.items():
            for job in file.jobs:
                own, outcome = self.prepared[job.name], found[name]
                own.parts[file.role] = file.part_of(job)
                if outcome["status"] == "failed":
                    self.outcomes[job.name] |= outcome
                elif outcome["message"]:
                    own.warnings += outcome["message"].split("\n")

    def _solve(self, jobs: list[tuple[Job, float]], budget: float) -> None:
        """Each with the memory that it may take."""
        tasks = []
        for job, allowed in jobs:
            call = one.attempt, job, self.folder / job.name, self.prepared[job.name], allowed
            tasks.append(Task(job.name, allowed, call))
        for name, outcome in self._each("solving", "jobs", tasks, budget):
            self.outcomes[name] |= outcome

    def _each(
        self, phase: str, what: str, tasks: list[Task], budget: float
    ) -> Iterator[tuple[str, one.Outcome]]:
        with self.phases(phase, f"{len(tasks):,} {what}") if tasks else nullcontext():
            for done, each in enumerate(within_budget(self.pool, tasks, budget), 1):
                yield each
                self.phases.advance(done / len(tasks))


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
