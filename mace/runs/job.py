"""One job: whether it is up to date, the memory it will take, and running it."""

import json
import threading
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mace.errors import ConvergenceError, InputError, InputWarning
from mace.files.jobs import Job
from mace.files.output import checksums, provenance, versions
from mace.files.sources import file_size
from mace.inputs.international import BYTES_A_PROOF, Inputs, read_inputs
from mace.international.equations import build_equations
from mace.international.reductions import Reductions
from mace.mixed.equations import MixedEquations
from mace.mixed.reliability import batch_memory
from mace.mixed.reml.sampled import sampling_memory
from mace.mixed.solving import predicted_tail, prefers_direct
from mace.options.correlations import CorrelationOptions
from mace.options.international import ModelOptions, Options
from mace.options.reading import DataReading
from mace.options.reml import SAMPLES, RemlOptions
from mace.phases import Phases
from mace.runs.correlations import correlations
from mace.runs.solve import solve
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


def is_up_to_date(job: Job, folder: Path, known: dict[Path, str | None]) -> bool:
    """Its results are whole, and of these inputs, options and version. `known` caches checksums."""
    for path in set(job.sources.values()) - set(known):
        known[path] = checksums({"": path}).get("")
    try:
        run = json.loads((folder / "run.json").read_text(encoding="utf-8"))
        return bool(
            run["options"] == provenance({}, *job.option_sets())["options"]
            and run.get("converged", True)
            and run["checksums"] == {role: known[path] for role, path in job.sources.items()}
            and run["versions"].get("sparse-mace") == versions().get("sparse-mace")
            and all((folder / name).stat().st_size == size for name, size in run["bytes"].items())
        )
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return False


def reading_memory(job: Job) -> int:
    """A bound from the files' sizes alone, under which the job can be read and sized."""
    packed = {".gz": 6, ".xlsx": 6, ".parquet": 6}
    sizes = [(file_size(p) or 0) * packed.get(p.suffix, 1) for p in job.sources.values()]
    return PROCESS + _A_BYTE_OF_INPUT * sum(sizes)


def size(job: Job) -> Outcome:
    """The job's predicted peak of memory, from its equations' counts."""

    def work() -> Outcome:
        chosen, reading = ModelOptions.of(job.options), DataReading.of(job.options)
        own = CorrelationOptions.of(job.options) if job.command == "correlations" else None
        inputs = read_inputs(
            job.sources, chosen, reading, Phases(None), deregressed=False, estimating=own
        )
        equations = build_equations(inputs.model, Reductions.parse(chosen.reduce)).mixed
        needed = (_estimating_memory if own else _solving_memory)(job, inputs, equations)
        memory = max(PROCESS + int(needed), reading_memory(job))
        return {"status": "sized", "memory": memory, "equations": equations.size}

    return _guarded(work)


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


def run(job: Job, folder: Path) -> Outcome:
    def work() -> Outcome:
        began = time.perf_counter()
        arguments: dict[str, Any] = job.sources | job.options
        (correlations if job.command == "correlations" else solve)(**arguments, out=folder)
        return {"status": "solved", "seconds": round(time.perf_counter() - began, 3)}

    return _guarded(work)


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
    return outcome | {"message": "\n".join(messages) or None}


def failure(message: str) -> Outcome:
    return {"status": "failed", "message": message}
