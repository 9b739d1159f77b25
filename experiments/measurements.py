"""An experiment's measurements, saved row by row so that a stopped run resumes."""

import json
import platform
import re
import subprocess
import threading
from collections.abc import Callable, Mapping, Sequence
from fnmatch import fnmatchcase
from importlib import import_module
from pathlib import Path
from typing import Any

import psutil
from threadpoolctl import threadpool_info

from experiments.records import FORMAT_VERSION, Record, following, migrated, read_record, series
from mace import InputError
from mace.errors import require_choice, require_seed
from mace.files.output import Output, replace_file, versions
from mace.phases import Progress
from ordering.threads import in_threads, threads_for_kernels

REPLICATES = 5  # smaller populations, for the figures that hang on the seed
_PACKAGES = ("experiments", "mace", "factor", "ordering")


def replicates() -> range:
    """Their numbers. Each has the study's seed plus its number."""
    return range(1, REPLICATES + 1)


def pedigree_name(path: Path) -> str:
    """With its folder, as many pedigrees' files have one name."""
    return f"{path.parent.name}/{path.name}"


def rounded(value: Any) -> float:
    """To three digits, for the many points of a curve."""
    return float(f"{value:.3g}")


def blas_libraries(without: str | None = None) -> list[str]:
    """Each BLAS that is loaded, with its kernel and threads. `without` is a file's prefix."""
    return sorted(
        {
            f"{each['internal_api']} {each['version']} ({each.get('architecture') or 'its own'} "
            f"kernel, {each['num_threads']} threads)"
            for each in threadpool_info()
            if each["user_api"] == "blas" and each["prefix"] != without
        }
    )


def processor(cpuinfo: str) -> str:
    """With its family and model, as virtual machines give one name to many generations."""
    fields = dict(re.findall(r"^(model name|cpu family|model)\s*: (.*)", cpuinfo, re.MULTILINE))
    if len(fields) < 3:
        return fields.get("model name") or platform.processor() or platform.machine()
    return f"{fields['model name']} (family {fields['cpu family']}, model {fields['model']})"


def hardware() -> dict[str, Any]:
    cpuinfo = Path("/proc/cpuinfo")
    return {
        "processor": processor(cpuinfo.read_text() if cpuinfo.exists() else ""),
        "cores": psutil.cpu_count(),
        "memory_gb": round(psutil.virtual_memory().total / 2**30),
        "system": platform.system(),
    }


def commit() -> str | None:
    """Of the clone that the code runs from. An installed copy has only its version."""
    root = Path(__file__).parents[1]
    if not (root / ".git").exists():
        return None

    def git(*arguments: str) -> str:
        command = ["git", "-C", str(root), *arguments]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()

    try:
        edited = git("status", "--porcelain", "--", *_PACKAGES)
        return git("rev-parse", "--short", "HEAD") + " with changes" * bool(edited)
    except (OSError, subprocess.CalledProcessError):
        return None


def matches(key: str, pattern: str) -> bool:
    """A pattern is a key, or its first parts, and * stands for any text."""
    return fnmatchcase(key, pattern) or fnmatchcase(key, f"{pattern} | *")


class Measurements:
    """The rows that match a pattern in `again` are measured although they are stored.

    A file of an earlier format or population is never written to. The next file of its `series`
    takes its place, and begins with its rows if the population is the same.
    """

    def __init__(
        self,
        path: Path,
        scale: str,
        seed: int,
        progress: Progress,
        population: int = 1,
        again: Sequence[str] = (),
    ) -> None:
        require_choice("scale", scale, ("quick", "paper"))
        require_seed(seed)
        Output(path.parent, [], record=path.name)  # checks that the folder can be written
        import_module("scipy.linalg")  # loads its BLAS
        self.paper_scale, self.seed = scale == "paper", seed
        self.path, self._progress, self._saving = path, progress, threading.Lock()
        self._setup = {
            "hardware": hardware(),
            "blas": blas_libraries(),
            "versions": versions(),
            "commit": commit(),
        }
        self.record: Record = {
            "format_version": FORMAT_VERSION,
            "scale": scale,
            "seed": seed,
            "population": population,
            "setups": [],
            "setup_of": {},
            "rows": {},
        }
        if files := series(path):
            self._resume(files[-1])
        self.outdated = {
            key for key in self.record["rows"] if any(matches(key, each) for each in again)
        }

    def _resume(self, last: Path) -> None:
        stored = read_record(last)
        earlier = migrated(stored)
        for key in ("scale", "seed"):
            if earlier[key] != self.record[key]:
                raise InputError(
                    f"{last} has the {key} {earlier[key]}, not {self.record[key]}: give --{key} "
                    f"{earlier[key]} to go on with it, --render-only to render it, or another --out"
                )
        same_population = earlier["population"] == self.record["population"]
        if same_population:
            self.record = earlier
        is_current = same_population and stored["format_version"] == FORMAT_VERSION
        self.path = last if is_current else following(self.path, last)

    def row(self, key: str, measure: Callable[..., Any], *arguments: Any) -> Any:
        """The saved row, or else `measure(*arguments)`, saved."""
        if self._lacks(key):
            self._progress(f"measuring {key}")
            self._save(key, measure(*arguments))
        return self.record["rows"][key]

    def side_by_side(
        self, measures: Mapping[str, Callable[[Any], Any]], shared: Callable[[], Any] = lambda: None
    ) -> None:
        """Rows that hold no time may share the cores. Each measure is given what `shared` makes."""
        if lacking := list(filter(self._lacks, measures)):
            argument = shared()
            with threads_for_kernels():
                in_threads(lambda key: self.row(key, measures[key], argument), lacking)

    def _lacks(self, key: str) -> bool:
        return key not in self.record["rows"] or key in self.outdated

    def _save(self, key: str, row: Any) -> None:
        with self._saving:
            setups = self.record["setups"]
            if self._setup not in setups:
                setups.append(self._setup)
            self.record["rows"][key] = json.loads(json.dumps(row))
            self.record["setup_of"][key] = setups.index(self._setup)
            self.outdated.discard(key)
            text = json.dumps(self.record, indent=1) + "\n"
            # A curve stands on one line, not on one for each of its points.
            text = re.sub(r"(?<=[\d\[,])\n +(?=[-\d\]])", "", text)
            replace_file(self.path, lambda path: path.write_text(text, encoding="utf-8"))
