"""`mace blup`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import mace
from mace.cli.reading import Columns, GroupPrefix, MakeGroups, Selfing
from mace.cli.terminal import running, say, say_solved, show_table


def blup(
    model: Annotated[Path, Argument(help="The model file, in TOML.")],
    out: Annotated[Path, Option(help="The folder for the results.")],
    solver: Annotated[str, Option(help="auto, direct, pcg, icd or gauss-seidel.")] = "auto",
    reliability: Annotated[
        str | None, Option(help="exact: also write PEV and reliabilities.")
    ] = None,
    tolerance: Annotated[float | None, Option(help="Of the rule; by default 1e-11.")] = None,
    max_rounds: Annotated[int, Option(help="Of the iterative solvers.")] = 20_000,
    relaxation: Annotated[float | None, Option(help="For icd and gauss-seidel.")] = None,
    absorb: Annotated[
        bool, Option("--absorb", help="Iterate with the fixed effects absorbed.")
    ] = False,
    preconditioner: Annotated[
        str, Option(help="auto, diagonal, block-by-trait or block.")
    ] = "auto",
    rule: Annotated[
        str | None, Option(help="When to stop, such as estimated-error or relative-residual.")
    ] = None,
    cross_validate: Annotated[
        int | None, Option(metavar="FOLDS", help="Also measure the predictive ability.")
    ] = None,
    seed: Annotated[int, Option(help="For the folds.")] = 0,
    columns: Columns = None,
    group_prefix: GroupPrefix = None,
    make_groups: MakeGroups = None,
    selfing: Selfing = False,
) -> None:
    """Solve a national animal model, with or without genotypes."""
    arguments = dict(locals())
    with running() as progress:
        result = mace.blup(**arguments, progress=progress)
    run, sizes = result.run, result.run["sizes"]
    say(
        f"{sizes['animals']:,} animals, {sizes['records']:,} records: "
        f"{sizes['equations']:,} equations"
    )
    if "snps_used" in (genomic := run.get("genomic", {})):
        say("{genotyped:,} genotyped at {snps_used:,} SNPs, in the form {form}".format(**genomic))
    say_solved(run)
    if result.cross_validation is not None:
        means = result.cross_validation.group_by("trait", "model", maintain_order=True).mean()
        rows = (
            means.select("trait", "model", "predictive_ability").fill_null(float("nan")).iter_rows()
        )
        show_table(
            ["trait", "model", "predictive ability"],
            ([*names, f"{mean:.3f}"] for *names, mean in rows),
        )
    if zeroed := sizes["groups_set_to_zero"]:
        say(f"Group effects set to 0, as the records cannot determine them: {zeroed:,}")
    say(f"Results are in {out}; the breeding values in {out / 'breeding_values.csv'}")
