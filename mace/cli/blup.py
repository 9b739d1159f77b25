"""`mace blup`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument

import mace
from mace.cli.fixed import show_fixed
from mace.cli.flags import Base, Compare, Out, with_flags
from mace.cli.terminal import (
    running,
    say,
    say_published,
    say_report,
    say_sampled,
    say_solved,
    show_data,
    show_table,
)
from mace.options.inference import InferenceOptions
from mace.options.national import ClusterOptions, Options, StartOptions
from mace.options.reading import DataReading
from mace.options.submission import DaughterOptions
from mace.reports.numbers import number


@with_flags(Options, InferenceOptions, DaughterOptions, StartOptions, ClusterOptions, DataReading)
def blup(
    model: Annotated[Path, Argument(help="The TOML file that states the model.", metavar="FILE")],
    out: Out,
    base: Base = None,
    compare: Compare = None,
    **options: Any,
) -> None:
    """Estimate breeding values from a pedigree, records and any genotypes.

    The method is best linear unbiased prediction (BLUP). The model file names the
    data, the traits, the effects and their variances. The result is
    breeding_values.csv, with a row for each animal and a column for each trait.
    """
    with running() as progress:
        result = mace.blup(model, out=out, base=base, compare=compare, **options, progress=progress)
    run, sizes = result.run, result.run["sizes"]
    show_data(run["data"])
    animals = f"{sizes['animals']:,} animals, " * bool(sizes["animals"])
    say(f"{animals}{sizes['records']:,} records: {sizes['equations']:,} equations")
    if "snps_used" in (genomic := run.get("genomic", {})):
        say("{genotyped:,} genotyped at {snps_used:,} SNPs, in the form {form}".format(**genomic))
    say_solved(run)
    say_sampled(run)
    if result.cross_validation is not None:
        means = result.cross_validation.group_by("trait", "model", maintain_order=True).mean()
        rows = means.select("trait", "model", "predictive_ability").iter_rows()
        show_table(
            ["trait", "model", "predictive ability"],
            ([*names, number(mean, ".3f")] for *names, mean in rows),
        )
    say_published(result)
    show_fixed(result, options, out)
    if zeroed := sizes["groups_set_to_zero"]:
        say(f"Group effects set to 0, as the records cannot determine them: {zeroed:,}")
    main = "breeding_values" if animals else "effects"
    say(f"Results are in {out}; the {main.replace('_', ' ')} in {out / f'{main}.csv'}")
    say_report(out, asked=options["report"])
