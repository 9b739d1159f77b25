"""What every command shows: progress, warnings, errors and tables."""

import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from mace.errors import ConvergenceError, InputError, InputWarning
from mace.phases import Progress

_SECONDS_BETWEEN_SHARES = 10  # in a log


def say(text: str, *, error: bool = False, style: str = "") -> None:
    """Ids and paths are shown as they are, never as markup."""
    Console(stderr=error, soft_wrap=True).print(Text(text, style))


def say_solved(run: dict[str, Any]) -> None:
    solver = run["solver"]
    if solver["method"] == "direct":
        how = "{ordering} ordering, {engine} engine, {precision} precision".format(**solver)
    else:
        how = f"{solver['rounds']:,} rounds of {solver['method']}"
    seconds = sum(run["seconds"].values())
    say(f"Solved in {seconds:.1f} s ({how}), to a relative residual of {run['residual']:.1e}")


def show_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD)
    for i, name in enumerate(header):
        table.add_column(Text(name), justify="right" if i else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    Console().print(table)


class _Status:
    """A spinner on a terminal, and plain lines in a log."""

    def __init__(self) -> None:
        self.console = Console(stderr=True, soft_wrap=True)
        self.spinner = self.console.status("")
        self._phase, self._logged, self._compiling = "", 0.0, False

    def show(self, text: str) -> None:
        phase, now = text.split(":")[0], time.monotonic()
        if self.console.is_terminal:
            self.spinner.update(Text(text))
        elif phase != self._phase or now > self._logged + _SECONDS_BETWEEN_SHARES:
            self.console.print(Text(text))
            self._phase, self._logged = phase, now

    def warn(self, message: Any, *details: Any) -> None:
        self.console.print(Text(f"warning: {message}", "yellow"))

    def note_compiling(self) -> None:
        if not self._compiling:
            self._compiling = True
            self.console.print(Text("compiling for this machine; later runs skip this", "dim"))


@contextmanager
def running() -> Iterator[Progress]:
    """Show the work's progress, and turn what can go wrong into a message and an exit status."""
    from numba.core import event

    status = _Status()

    class Compiling(event.Listener):
        def on_start(self, event: Any) -> None:
            status.note_compiling()

        def on_end(self, event: Any) -> None:
            pass

    try:
        with (
            warnings.catch_warnings(),
            event.install_listener("numba:compile", Compiling()),
            status.spinner,
        ):
            warnings.simplefilter("always", InputWarning)
            warnings.showwarning = status.warn  # type: ignore[assignment]
            yield status.show
    except (InputError, ConvergenceError, MemoryError, OSError) as error:
        say(f"error: {_explained(error)}", error=True, style="red")
        raise SystemExit(2 if isinstance(error, InputError) else 1) from None


def _explained(error: Exception) -> str:
    if isinstance(error, OSError):
        return f"could not write the results ({error}): free some space, or give another --out"
    return str(error) or "out of memory"
