"""The `mace` command: one thin module a subcommand."""

import gc
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

import typer

from mace import __version__
from mace.cli import (
    a22,
    batch,
    blup,
    convert,
    correlations,
    demo,
    order,
    pedigree,
    predict,
    reml,
    simulate,
    solve,
    submit,
    validate,
)
from mace.cli.streams import guarding_streams, note_results

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_SECTIONS: dict[str, list[Callable[..., None]]] = {
    "Trying it out": [demo.demo, simulate.simulate],
    "International evaluation": [
        solve.solve,
        correlations.correlations,
        batch.batch,
        submit.submit,
    ],
    "National evaluation": [
        blup.blup,
        reml.reml,
        validate.validate,
        predict.predict,
        convert.convert,
    ],
    "Pedigrees and matrices": [pedigree.pedigree, a22.a22, order.order],
}


def _noting_results(command: Callable[..., None]) -> Callable[..., None]:
    @wraps(command)
    def noting(**options: Any) -> None:
        command(**options)
        note_results(options["out"])

    return noting


for section, commands in _SECTIONS.items():
    for command in commands:
        app.command(rich_help_panel=section)(_noting_results(command))


def _show_version(asked: bool) -> None:
    if asked:
        print("sparse-mace", __version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, help="Show the version.", metavar=""),
    ] = False,
) -> None:
    """Estimate the genetic merit of animals, within a country or across many.

    Start with mace demo. Each command has its own help, as in mace solve --help.
    """


def main() -> None:
    # The libraries make many objects that live to the end. Searching them for cycles as they load,
    # and again on the way out, would take a twentieth of a large run.
    gc.set_threshold(100_000)
    try:
        with guarding_streams():
            app(prog_name="mace")
    finally:
        gc.freeze()
