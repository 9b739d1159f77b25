"""`mace.simulate`: a data set with the shape of one of Fikse's."""

from dataclasses import asdict, dataclass

import polars as pl

from factor.memory import require_memory
from mace.errors import require_choice
from mace.files.output import Output, versions
from mace.files.sources import FilePath
from mace.options.definition import takes
from mace.options.tools import Design, SimulationOptions
from mace.phases import Phases, Progress
from mace.runs.results import short_repr
from mace.simulation.designs import DESIGNS
from mace.simulation.proofs import simulate_design
from mace.simulation.tables import as_tables

_TABLES = ("pedigree", "proofs", "parameters", "true_merits")


@dataclass(frozen=True)
class SimulatedData:
    """The results of `simulate`. Each table is the CSV file of its name.

    Attributes
    ----------
    pedigree, proofs, parameters : polars.DataFrame
        The inputs of `solve`.
    true_merits : polars.DataFrame
        What the proofs estimate, laid out as international.csv.
    """

    pedigree: pl.DataFrame
    proofs: pl.DataFrame
    parameters: pl.DataFrame
    true_merits: pl.DataFrame

    def __repr__(self) -> str:
        sizes = f"{len(self.pedigree):,} animals in {len(self.parameters)} countries"
        return short_repr(self, sizes)


@takes(SimulationOptions)
def simulate(
    design: Design,
    *,
    scale: float = SimulationOptions.scale,
    seed: int = SimulationOptions.seed,
    out: FilePath | None = None,
    progress: Progress | None = None,
) -> SimulatedData:
    """Simulate the inputs of a MACE run, and the true merits.

    Parameters
    ----------
    design : {'fikse-small', 'fikse-large'}
        The shape of one of Fikse's data sets: 109,000 animals in 7 countries, or 199,000 in 25.
    out : path, optional
        A folder to write the files in.
    {options}

    Returns
    -------
    SimulatedData
        The four tables.

    Raises
    ------
    InputError
        If the design is unknown, or the scale or the seed is out of range.
    MemoryError
        If the result would not fit.

    Examples
    --------
    >>> import mace
    >>> mace.simulate("fikse-small", scale=0.01).proofs.columns
    ['animal', 'country', 'edc', 'drp']
    """
    require_choice("design", design, DESIGNS)
    chosen, phases = SimulationOptions.of(locals()), Phases(progress)
    shape = DESIGNS[design].scaled(scale)
    cells = (shape.males + shape.dams_of_one + shape.dams_of_several) * (shape.countries + 10)
    require_memory(40 * cells, "this simulation", "give a smaller --scale")
    names = [f"{name}.csv" for name in _TABLES]
    output = None if out is None else Output(out, names, record="simulation.json")
    with phases("simulating"):
        tables = as_tables(simulate_design(shape, seed))
    if output is not None:
        run = {"design": design, **asdict(chosen), "versions": versions()}
        output.write(dict(zip(names, tables, strict=True)), run, phases)
    return SimulatedData(*tables)
