"""The breeding values of a run, kept in a subfolder for as long as its reliabilities are sampled.

The folder's own results stay as they are until the new ones are whole.
"""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from mace.errors import ClusterError, ConvergenceError, InputError
from mace.files.output import Content, Output
from mace.files.sources import FilePath, as_path
from mace.phases import Phases

SUBFOLDER = "before-reliabilities"


class Unfinished:
    """As a context, it adds to an error where the breeding values are."""

    def __init__(self, out: FilePath, names: Iterable[str], inputs: Iterable[Any]) -> None:
        self._folder, self._inputs = as_path(out) / SUBFOLDER, list(inputs)
        self._names, self._is_written = list(names), False

    def write(self, files: Mapping[str, Content], run: Mapping[str, Any], phases: Phases) -> None:
        if output := self._output():
            output.write(files, run, phases)
            self._is_written = True

    def remove(self) -> None:
        """Also what a stopped run has left."""
        if self._folder.is_dir() and (output := self._output()):
            output.remove()

    def _output(self) -> Output | None:
        """None if the subfolder is no place for results, as when the run has started from it."""
        with suppress(InputError):
            return Output(self._folder, self._names, self._inputs)
        return None

    def __enter__(self) -> None:
        return None

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        if self._is_written and isinstance(error, ConvergenceError | ClusterError | MemoryError):
            said = str(error).replace(", and nothing was written", "")
            error.args = (f"{said}. The breeding values are in {self._folder}",)
        elif self._is_written and error:
            error.add_note(f"The breeding values are in {self._folder}")
