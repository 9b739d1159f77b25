"""What every command shows: progress, warnings, errors and tables."""

import re
import sys
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from mace.errors import ClusterError, ConvergenceError, InputError, InputWarning
from mace.process import require_address_space, stopping_at_once
from mace.reports.numbers import number

_SECONDS_BETWEEN_SHARES = 3  # in a log
_UNLIMITED = 10_000  # characters
_ROUND = " - round "  # in a step of REML, which stays on the screen
# Control characters, and those that break a line or turn its direction.
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def _console(*, error: bool = False) -> Console:
    """A character that the stream's code page lacks is shown as its escape."""
    stream = sys.stderr if error else sys.stdout
    if hasattr(stream, "reconfigure") and stream.errors != "backslashreplace":
        stream.reconfigure(errors="backslashreplace")
    return Console(stderr=error)


def _line(text: str) -> Text:
    """Names, ids and paths are never markup, and their control characters are shown as escapes."""
    return Text(_CONTROL.sub(lambda found: ascii(found[0])[1:-1], text))


def _message(text: str, style: str) -> Text:
    return Text("\n", style).join(map(_line, text.split("\n")))


def say(text: str, *, error: bool = False, style: str = "") -> None:
    _console(error=error).print(_message(text, style), soft_wrap=True)


def say_solved(run: dict[str, Any]) -> None:
    solver = run["solver"]
    if solver["method"] == "direct":
        how = "{ordering} ordering, {engine} engine, {precision} precision".format(**solver)
    else:
        how = f"{solver['rounds']:,} rounds of {solver['method']}"
    seconds = sum(run["seconds"].values())
    say(f"Solved to a relative residual of {run['residual']:.1e} ({how})")
    say(f"The whole run took {seconds:.1f} s")


def say_report(out: Path, *, asked: bool) -> None:
    """A report that could not be drawn has had its warning."""
    if asked and (report := out / "report.html").is_file():
        say(f"The report is {report}")


def say_converged(run: dict[str, Any]) -> None:
    names = {"sampled": f"{run['samples']:,} samples", "laplace": "Laplace's approximation"}
    how = names.get(run["method"], "exact")
    how += f", resumed after round {run['resumed_after']}" * bool(run["resumed_after"])
    last, seconds = run["rounds"][-1]["round"], sum(run["seconds"].values())
    say(f"REML converged in round {last}, after {seconds:.1f} s ({how})")
    if run["log_likelihood"] is not None:
        likelihood, aic = (number(run[key], ".3f") for key in ("log_likelihood", "aic"))
        say(f"The log-likelihood is {likelihood}, and the AIC {aic}")


def show_data(data: dict[str, Any]) -> None:
    """What a run has read, from its record."""
    for key, title in (("countries", "country"), ("traits", "trait"), ("covariates", "covariate")):
        if rows := data.get(key):
            show_table(
                [title, "count", "mean", "SD", "min", "max"],
                ([name, *map(_figure, row.values())] for name, row in rows.items()),
            )
    if effects := data.get("effects"):
        show_table(list(effects[0]), ([*map(_figure, row.values())] for row in effects))
    for reason, count in data["left_out"].items():
        say(f"Rows left out, with {reason}: {count:,}")


def _figure(value: str | float | None) -> str:
    if isinstance(value, float):
        return number(value, ",.0f" if 1e5 <= abs(value) < 1e15 else ".5g")
    return f"{value:,}" if isinstance(value, int) else value or ""


def show_table(header: Sequence[str], rows: Iterable[Sequence[str]], *, fold: bool = True) -> None:
    """Unless its cells may `fold`, it can be wider than the terminal."""
    table = Table(box=box.SIMPLE_HEAD)
    for i, name in enumerate(header):
        table.add_column(_line(name), justify="right" if i else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(_line, row))
    console = _console()
    if not fold:
        console.width = _UNLIMITED
    console.print(table)


class Status:
    """Called with each step, it shows a spinner on a terminal, and plain lines in a log."""

    def __init__(self) -> None:
        self.console = _console(error=True)
        self.console.soft_wrap = True
        self.spinner = self.console.status("")
        self.warnings = 0
        self._phase, self._logged, self._compiling = "", 0.0, False

    def __call__(self, text: str) -> None:
        phase, now = text.split(":")[0], time.monotonic()
        if self.console.is_terminal:
            self.spinner.update(_line(text))
            if _ROUND in phase and phase != self._phase:
                self.console.print(_line(phase))
            self._phase = phase
        elif phase != self._phase or now > self._logged + _SECONDS_BETWEEN_SHARES:
            self.console.print(_line(text))
            self._phase, self._logged = phase, now

    def warn(self, message: Any, *details: Any) -> None:
        self.warnings += 1
        self.console.print(_message(f"warning: {message}", "yellow"))

    def note_compiling(self) -> None:
        if not self._compiling:
            self._compiling = True
            self.console.print(Text("compiling for this machine; later runs skip this", "dim"))


@contextmanager
def running() -> Iterator[Status]:
    """Show the work's progress, and turn what can go wrong into a message and an exit status."""
    try:
        require_address_space()
        import_module("polars")  # as it loads, it takes over Ctrl-C
        status = Status()
        with (
            stopping_at_once(),
            warnings.catch_warnings(),
            _noting_compiling(status),
            status.spinner,
        ):
            status.console.show_cursor()  # as nothing runs after Ctrl-C to bring it back
            warnings.simplefilter("always", InputWarning)
            warnings.showwarning = status.warn  # type: ignore[assignment]
            yield status
    except (InputError, ConvergenceError, ClusterError, MemoryError, OSError) as error:
        say(f"error: {_explained(error)}", error=True, style="red")
        raise SystemExit(2 if isinstance(error, InputError) else 1) from None


def _noting_compiling(status: Status) -> Any:
    from numba.core import event

    class Compiling(event.Listener):
        def on_start(self, event: Any) -> None:
            status.note_compiling()

        def on_end(self, event: Any) -> None:
            pass

    return event.install_listener("numba:compile", Compiling())


def _explained(error: Exception) -> str:
    if isinstance(error, OSError):
        return f"could not write the results ({error}): free some space, or give another --out"
    return str(error) or "out of memory: use a machine with more, or raise its limit"


def say_sampled(run: dict[str, Any]) -> None:
    if (sampling := run.get("sampling")) and sampling["samples"]:
        say(
            f"{sampling['share_sampled']:.0%} of the PEV come from {sampling['samples']:,} samples,"
            f" with a mean standard error of {sampling['mean_relative_standard_error']:.1%}"
        )


def say_published(result: Any) -> None:
    if foreign := result.run.get("foreign"):
        say(
            "Blended {proofs:,} international proofs: {sent:,} had been sent from here, and "
            "{with_daughters_abroad:,} rest on daughters abroad".format(**foreign)
        )
    if base := result.run.get("base"):
        say(f"The base is the mean of {base['animals']:,} animals")
    if result.comparison is not None and result.comparison["correlation"].count():
        least = result.comparison["correlation"].min()
        say(f"The least correlation with the earlier run is {least:.4f}: see comparison.csv")
