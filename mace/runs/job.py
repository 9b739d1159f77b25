"""One job: whether it is up to date, the memory it will take, and running it."""

import json
import threading
import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from mace.errors import ConvergenceError, InputError, InputWarning
from mace.files.jobs import Job
from mace.files.output import provenance, versions
from mace.files.sources import file_size
from mace.inputs.international import BYTES_A_PROOF, Inputs
from mace.international.equations import Equations, build_equations
from mace.international.reductions import Reductions
from mace.mixed.equations import MixedEquations
from mace.mixed.reliability import batch_memory
from mace.mixed.reml.sampled import sampling_memory
from mace.mixed.solving import predicted_tail, prefers_direct
from mace.options.international import ModelOptions, Options
from mace.options.reml import SAMPLES, RemlOptions
from mace.runs.correlations import run_correlations
from mace.runs.in_batch import InBatch
from mace.runs.publishing import Asked
from mace.runs.sharing import Prepared, SharedFile, prepare
from mace.runs.solve import PROOFS, run_solve
from ordering.threads import thread_count

Outcome = dict[str, Any]

# Bytes, measured on the simulated populations and rounded up.
PROCESS = 350_000_000
_A_BYTE_OF_INPUT = 24
_AN_ENTRY = {"pcg": 60, "direct": 400}  # of the terms of the equations
_A_PAIR_IN_THE_TAIL = {None: 8, "sampled": 8, "exact": 16, "fast": 20}
# Beyond this, REML's auto samples. It may first order equations whose tail is three times as wide.
_WIDEST_TAIL_OF_AUTO = 10_000

_one_at_a_time = threading.Lock()  # a Dask worker has threads, and warnings belong to the process


class _TooLargeError(Exception):
    pass


def is_up_to_date(job: Job, folder: Path, checksums: dict[str, str]) -> bool:
    """Its results are whole, and of these inputs, options and version."""
    options = provenance({}, *job.option_sets())["options"] | _asked(job).options
    try:
        run = json.loads((folder / "run.json").read_text(encoding="utf-8"))
        return bool(
            run["options"] == options
            and run.get("converged", True)
            and run["checksums"] == checksums
            and run["versions"].get("sparse-mace") == versions().get("sparse-mace")
            and all((folder / name).stat().st_size == size for name, size in run["bytes"].items())
        )
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return False


def _asked(job: Job) -> Asked:
    arguments = job.options | job.sources
    return Asked(arguments.get("base"), arguments.get("compare"), PROOFS)


def input_files(job: Job) -> dict[str, Path]:
    return job.sources | {role: path for role, path in _asked(job).sources.items() if path}


def reading_memory(files: Iterable[Path]) -> int:
    """A bound from the sizes alone, under which they can be read and the equations sized."""
    packed = {".gz": 6, ".xlsx": 6, ".parquet": 6}
    sizes = [(file_size(p) or 0) * packed.get(p.suffix, 1) for p in files]
    return PROCESS + _A_BYTE_OF_INPUT * sum(sizes)


def least_memory(job: Job, prepared: Prepared) -> int:
    return reading_memory((input_files(job) | prepared.parts).values())


def share(file: SharedFile) -> Outcome:
    def work() -> Outcome:
        prepare(file)
        return {"status": "read"}

    return _guarded(work)


def attempt(job: Job, folder: Path, prepared: Prepared, allowed: float) -> Outcome:
    """Run it if its equations' counts predict no more than the `allowed` memory.

    Otherwise it is only "sized", with what it needs.
    """
    sizes: Outcome = {}

    def admit(inputs: Inputs, equations: Equations | None) -> None:
        reductions = Reductions.parse(ModelOptions.of(job.options).reduce)
        mixed = (equations or build_equations(inputs.model, reductions)).mixed
        predict = _estimating_memory if job.command == "correlations" else _solving_memory
        memory = max(PROCESS + int(predict(job, inputs, mixed)), least_memory(job, prepared))
        sizes.update(memory=memory, equations=mixed.size)
        if memory > allowed:
            raise _TooLargeError

    def work() -> Outcome:
        began = time.perf_counter()
        context = InBatch(prepared.checksums, prepared.loaded(), prepared.warnings, admit)
        command = run_correlations if job.command == "correlations" else run_solve
        try:
            command(job.options | job.sources | {"out": folder}, context)
        except _TooLargeError:
            return {"status": "sized"}
        return {"status": "solved", "seconds": round(time.perf_counter() - began, 3)}

    return _guarded(work) | sizes


def _solving_memory(job: Job, inputs: Inputs, equations: MixedEquations) -> float:
    chosen = Options.of(job.options)
    direct = chosen.solver == "direct" or (
        chosen.solver == "auto" and (chosen.asks_for_factor or prefers_direct(equations))
    )
    needed = _AN_ENTRY["direct" if direct else "pcg"] * equations.entries
    cells = inputs.model.lineage.size * len(inputs.countries)
    needed += BYTES_A_PROOF * cells * (3 if chosen.reliability or chosen.report else 1)
    if chosen.reliability == "sampled" or (chosen.report and not chosen.reliability):
        needed += thread_count() * batch_memory(equations, cells)
    tail = direct * predicted_tail(equations)
    return needed + _A_PAIR_IN_THE_TAIL[chosen.reliability] * tail**2


def _estimating_memory(job: Job, inputs: Inputs, equations: MixedEquations) -> float:
    chosen, n = RemlOptions.of(job.options), len(inputs.countries)
    entries, tail = equations.entries, predicted_tail(equations)
    parameters = n * (n + 3) // 2  # those of G0, and the residual variances
    sampled = _AN_ENTRY["pcg"] * entries + sampling_memory(
        equations.size, equations.n_rows, chosen.samples or SAMPLES, parameters
    )
    if chosen.method == "sampled" or (chosen.method == "auto" and tail > 3 * _WIDEST_TAIL_OF_AUTO):
        return sampled
    tail = min(tail, _WIDEST_TAIL_OF_AUTO) if chosen.method == "auto" else tail
    exact = 2 * _AN_ENTRY["direct"] * entries + _A_PAIR_IN_THE_TAIL["fast"] * tail**2
    return max(exact, sampled)


def _guarded(work: Callable[[], Outcome]) -> Outcome:
    with _one_at_a_time, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        try:
            outcome = work()
        except (InputError, ConvergenceError, MemoryError) as error:
            return failure(str(error) or "out of memory")
        except OSError as error:
            return failure(f"could not write the results ({error}): free some space")
    messages = [str(each.message) for each in caught if each.category is InputWarning]
    return outcome | {"message": "\n".join(dict.fromkeys(messages)) or None}


def failure(message: str) -> Outcome:
    return {"status": "failed", "message": message}
