"""`python -m experiments NAME --out DIR [--scale quick|paper]`."""

from pathlib import Path
from typing import Annotated

import typer

from mace import InputError
from mace.cli.terminal import running, say
from mace.errors import require_choice, warn
from mace.process import stopping_cleanly

STUDIES = ("fikse", "faux", "ducrocq", "misztal", "garrick")
EXPERIMENTS = (*STUDIES, "benchmark", "orderings", "reml")


def experiments(
    name: Annotated[str, typer.Argument(help=f"One of {', '.join(EXPERIMENTS)}, or all.")],
    out: Annotated[Path, typer.Option(help="The folder for the results.")] = Path("results"),
    scale: Annotated[
        str, typer.Option(help="With quick, the populations are small; with paper, as published.")
    ] = "quick",
    seed: Annotated[int, typer.Option(help="The seed of the simulations.")] = 1,
    pedigree: Annotated[
        list[Path] | None,
        typer.Option(help="A real pedigree to measure too. The flag may be repeated."),
    ] = None,
    again: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY",
            help="Measure the stored rows with this key again. The first parts of a key choose all "
            "rows that begin so, and * stands for any text. The flag may be repeated.",
        ),
    ] = None,
    render_only: Annotated[
        bool,
        typer.Option(
            "--render-only",
            help="Render what the folder holds, at its own scale and seed, and measure nothing.",
        ),
    ] = False,
    list_rows: Annotated[
        bool,
        typer.Option("--list", help="Only list the stored rows' keys, processors and commits."),
    ] = False,
) -> None:
    """Measure the rows that the folder still lacks, and then render its pages and figures."""
    with running() as progress, stopping_cleanly():  # so that no measuring child is left
        from experiments import folder

        require_choice("experiment", name, (*EXPERIMENTS, "all"))
        if bool(again) + render_only + list_rows > 1:
            raise InputError("give only one of --again, --render-only and --list")
        names = list(EXPERIMENTS) if name == "all" else [name]
        if list_rows:
            say("\n".join("   ".join(line) for line in folder.row_lines(out, names)))
            return
        if again:
            folder.require_matches(out, names, again)
        if render_only:
            found = folder.require_stored(out, names)
            if lacking := [each for each in names if each not in found]:
                warn(f"{out} holds no measurements of {', '.join(lacking)}")
            names = list(found)
        for each in names:
            if not render_only:
                folder.measure(each, out, scale, seed, pedigree or [], again or [], progress)
            progress(f"rendering {each}")
            say(f"Wrote {folder.render(each, out)}")
        if index := folder.render_index(out, STUDIES):
            say(f"Wrote {index}")


if __name__ == "__main__":
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
    app.command()(experiments)
    app(prog_name="python -m experiments")
