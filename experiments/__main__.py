"""`python -m experiments NAME --out DIR [--scale quick|paper]`."""

from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

from mace.cli.terminal import running, say
from mace.errors import require_choice
from mace.process import stopping_cleanly

EXPERIMENTS = ("fikse", "faux", "ducrocq", "misztal", "garrick", "benchmark")


def experiments(
    name: Annotated[str, typer.Argument(help=f"{', '.join(EXPERIMENTS)} or all.")],
    out: Annotated[Path, typer.Option(help="The folder for the results.")] = Path("results"),
    scale: Annotated[str, typer.Option(help="quick, or paper for the published sizes.")] = "quick",
    seed: Annotated[int, typer.Option(help="Of the simulations.")] = 1,
    pedigree: Annotated[
        list[Path] | None, typer.Option(help="A real pedigree to measure too. May be repeated.")
    ] = None,
) -> None:
    """Measure what the folder still lacks, then render the tables and figures."""
    with running() as progress, stopping_cleanly():  # so that no measuring child is left
        from experiments.measurements import Measurements

        require_choice("experiment", name, (*EXPERIMENTS, "all"))
        for each in EXPERIMENTS if name == "all" else [name]:
            measurements = Measurements(out / f"{each}.json", scale, seed, progress)
            experiment = import_module(f"experiments.{each}")
            experiment.measure(measurements, pedigree or [])
            progress(f"rendering {each}")
            report = experiment.render(measurements.record)
            say(f"Wrote {report.write(out, each)}")


if __name__ == "__main__":
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
    app.command()(experiments)
    app(prog_name="python -m experiments")
