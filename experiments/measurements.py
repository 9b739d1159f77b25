"""An experiment's measurements, saved row by row so that a stopped run resumes."""

import json
import platform
import re
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import psutil
from threadpoolctl import threadpool_info

from mace import InputError
from mace.errors import require_choice, require_seed
from mace.files.output import Output, replace_file, versions
from mace.phases import Progress

FORMAT_VERSION = 1
Record = dict[str, Any]  # the JSON file


def under(rows: dict[str, Any], prefix: str) -> dict[str, Any]:
    """The rows whose key begins with this part, by the rest of their key."""
    start = f"{prefix} | "
    return {key.removeprefix(start): row for key, row in rows.items() if key.startswith(start)}


def rounded(value: Any) -> float:
    """To three digits, for the many points of a curve."""
    return float(f"{value:.3g}")


def blas_libraries() -> list[str]:
    """Each BLAS that is loaded, with its kernel and threads."""
    return sorted(
        {
            f"{each['internal_api']} {each['version']} ({each.get('architecture') or 'its own'} "
            f"kernel, {each['num_threads']} threads)"
            for each in threadpool_info()
            if each["user_api"] == "blas"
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


class Measurements:
    def __init__(self, path: Path, scale: str, seed: int, progress: Progress) -> None:
        require_choice("scale", scale, ("quick", "paper"))
        require_seed(seed)
        Output(path.parent, [], record=path.name)  # checks that the folder can be written
        import_module("scipy.linalg")  # loads its BLAS
        self.paper_scale, self.seed = scale == "paper", seed
        self._path, self._progress = path, progress
        self.record: Record = {
            "format_version": FORMAT_VERSION,
            "scale": scale,
            "seed": seed,
            "versions": versions(),
            "hardware": hardware(),
            "blas": blas_libraries(),
            "rows": {},
        }
        if path.exists():
            self.record = self._resumed()

    def _resumed(self) -> Record:
        try:
            earlier = json.loads(self._path.read_text(encoding="utf-8"))
            differing = [
                k for k in ("format_version", "scale", "seed") if earlier[k] != self.record[k]
            ]
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{self._path} holds no measurements: give another --out") from None
        for key in differing:
            raise InputError(
                f"{self._path} has the {key} {earlier[key]}, not {self.record[key]}: give another "
                "--out, or remove that file"
            )
        return earlier

    def row(self, key: str, measure: Callable[..., Any], *arguments: Any) -> Any:
        """The saved row, or else `measure(*arguments)`, saved."""
        rows = self.record["rows"]
        if key not in rows:
            if self.record["hardware"] != hardware():
                raise InputError(
                    f"{self._path} was measured on another machine, whose times do not compare "
                    "with this one's: give another --out, or remove that file"
                )
            self._progress(f"measuring {key}")
            rows[key] = json.loads(json.dumps(measure(*arguments)))
            text = json.dumps(self.record, indent=1) + "\n"
            replace_file(self._path, lambda path: path.write_text(text, encoding="utf-8"))
        return rows[key]
