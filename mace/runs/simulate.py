"""`mace.simulate`: a data set for MACE or for a national model, with the truth behind it."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal, get_args, overload

import polars as pl

from factor.memory import require_memory
from mace.errors import InputError, require_choice
from mace.files.genotypes.bed import write_bed
from mace.files.genotypes.plink import write_bim, write_fam
from mace.files.model_writing import model_text
from mace.files.output import Content, Output, versions
from mace.files.sources import FilePath
from mace.international.within import national_proofs as within_country
from mace.options.definition import takes
from mace.options.tools import Design, MaceDesign, SimulationOptions
from mace.phases import Phases, Progress
from mace.runs.results import short_repr
from mace.simulation import countries, dairy
from mace.simulation.designs import DESIGNS
from mace.simulation.flock import GENETIC, RESIDUAL, Scheme, flock_model, simulate_flock
from mace.simulation.proofs import simulate_design
from mace.simulation.tables import as_tables

_MACE_FILES = ("pedigree.csv", "proofs.csv", "parameters.csv", "true_merits.csv")
_NATIONAL_PROOFS = "national_proofs.csv"
_FLOCK_FILES = ("pedigree.csv", "records.csv", "true_merits.csv")
_CALF_FILES = ("new_calves.csv", "new_calves_true_merits.csv")
_PLINK_STEMS = ("genotypes", "new_calves")
_MODEL = "model.toml"
_BYTES_A_CELL, _BYTES_A_LAMB = 40, 300


@dataclass(frozen=True)
class SimulatedData:
    """The results of `simulate` for a MACE design. Each table is the CSV file of its name.

    Attributes
    ----------
    pedigree, proofs, parameters : polars.DataFrame
        The inputs of `solve`. The proofs are deregressed, and the parameters are the true ones.
    true_merits : polars.DataFrame
        What the proofs estimate, laid out as international.csv.
    national_proofs : polars.DataFrame or None
        With `national_proofs`: the columns animal, country, edc and proof, where each proof comes
        from its country's records alone. `solve` with `deregress` turns them back into `proofs`.
    """

    pedigree: pl.DataFrame
    proofs: pl.DataFrame
    parameters: pl.DataFrame
    true_merits: pl.DataFrame
    national_proofs: pl.DataFrame | None = None

    def __repr__(self) -> str:
        sizes = f"{len(self.pedigree):,} animals in {len(self.parameters)} countries"
        return short_repr(self, sizes)


@dataclass(frozen=True)
class SimulatedFlock:
    """The results of `simulate` for the design "flock". Each table is the CSV file of its name.

    Attributes
    ----------
    pedigree : polars.DataFrame
        The founders and then the lambs, with the columns animal, sire, dam, sex and birth_year.
    records : polars.DataFrame
        A row for each lamb: its flock, year, sex, litter size and age in days, its weight in kg,
        and its fat depth in mm, which is null if the lamb was not scanned.
    true_merits : polars.DataFrame
        The true breeding values, laid out as breeding_values.csv.
    model : dict
        The model that made the records, without its variances, as `reml` takes it.
    true_variances : dict
        The covariance matrices "genetic" and "residual", as lists of rows in the order of the
        model's traits. The genetic one is that of the founders.
    """

    pedigree: pl.DataFrame
    records: pl.DataFrame
    true_merits: pl.DataFrame
    model: dict[str, Any]
    true_variances: dict[str, list[list[float]]]

    def __repr__(self) -> str:
        return short_repr(self, f"{len(self.records):,} lambs")


@dataclass(frozen=True)
class SimulatedDairy:
    """The results of `simulate` for the design "dairy". Each table is the CSV file of its name.

    The genotypes are too many for a table, so only a folder `out` has them.

    Attributes
    ----------
    pedigree : polars.DataFrame
        The columns animal, sire, dam, sire_group, dam_group, sex and birth_year.
    records : polars.DataFrame
        A row for each cow that has calved: her herd, the year, and her milk and fat in kg.
    true_merits : polars.DataFrame
        The true breeding values, laid out as breeding_values.csv.
    new_calves, new_calves_true_merits : polars.DataFrame
        The pedigree and the true merits of the next year's calves, for `predict`.
    model : dict
        The recommended model with the true variances, as `blup` takes it. Without `out`, it has
        the pedigree alone.
    true_variances : dict
        The covariance matrices "genetic" and "residual". The genetic one is that of the founders.
    """

    pedigree: pl.DataFrame
    records: pl.DataFrame
    true_merits: pl.DataFrame
    new_calves: pl.DataFrame
    new_calves_true_merits: pl.DataFrame
    model: dict[str, Any]
    true_variances: dict[str, list[list[float]]]

    def __repr__(self) -> str:
        return short_repr(self, f"{len(self.pedigree):,} animals")


@dataclass(frozen=True)
class SimulatedCountries:
    """The results of `simulate` for the design "countries".

    Attributes
    ----------
    models : dict
        By the country's code, its national model with the true variances, as `blup` takes it. Its
        "pedigree" and its "data" are frames.
    parameters : polars.DataFrame
        The true sire SDs and correlations, as `solve` takes them beside a file 301.
    true_merits : polars.DataFrame
        The true breeding values, with a column for each country.
    """

    models: dict[str, dict[str, Any]]
    parameters: pl.DataFrame
    true_merits: pl.DataFrame

    def __repr__(self) -> str:
        return short_repr(self, f"{len(self.true_merits):,} animals")


@overload
def simulate(
    design: Literal["countries"],
    *,
    scale: float = ...,
    seed: int = ...,
    out: FilePath | None = ...,
    progress: Progress | None = ...,
) -> SimulatedCountries: ...


@overload
def simulate(
    design: MaceDesign,
    *,
    scale: float = ...,
    seed: int = ...,
    national_proofs: bool = ...,
    out: FilePath | None = ...,
    progress: Progress | None = ...,
) -> SimulatedData: ...


@overload
def simulate(
    design: Literal["flock"],
    *,
    scale: float = ...,
    seed: int = ...,
    out: FilePath | None = ...,
    progress: Progress | None = ...,
) -> SimulatedFlock: ...


@overload
def simulate(
    design: Literal["dairy"],
    *,
    scale: float = ...,
    seed: int = ...,
    out: FilePath | None = ...,
    progress: Progress | None = ...,
) -> SimulatedDairy: ...


@takes(SimulationOptions)
def simulate(
    design: Design,
    *,
    scale: float = SimulationOptions.scale,
    seed: int = SimulationOptions.seed,
    national_proofs: bool = SimulationOptions.national_proofs,
    out: FilePath | None = None,
    progress: Progress | None = None,
) -> SimulatedData | SimulatedFlock | SimulatedDairy | SimulatedCountries:
    """Simulate the inputs of an evaluation, and the true merits that it should find.

    Parameters
    ----------
    design : {'fikse-small', 'fikse-large', 'flock', 'dairy', 'countries'}
        The first two are for MACE, and have the shapes of Fikse's data sets: 109,000 animals in 7
        countries, and 199,000 in 25. The next are for national models with two traits.
        "flock" has 6,912 lambs, born over 12 years in 8 flocks that select for weight. "dairy" has
        25,000 cattle under selection for milk, of which about 3,000 are genotyped.
        "countries" has the cows of three countries that use one another's bulls.
    out : path, optional
        A folder to write the files in.
    {options}

    Returns
    -------
    SimulatedData, SimulatedFlock, SimulatedDairy or SimulatedCountries
        The first is for a MACE design.

    Raises
    ------
    InputError
        If the design is unknown, the scale or the seed is out of range, or `national_proofs` is
        given for a national design.
    MemoryError
        If the result would not fit.

    Examples
    --------
    >>> import mace
    >>> mace.simulate("fikse-small", scale=0.01).proofs.columns
    ['animal', 'country', 'edc', 'drp']
    >>> mace.simulate("flock", scale=0.1).records.columns
    ['animal', 'flock', 'year', 'sex', 'litter', 'age', 'weight', 'fat']
    """
    require_choice("design", design, get_args(Design))
    chosen, phases = SimulationOptions.of(locals()), Phases(progress)
    run = {"design": design, **asdict(chosen), "versions": versions()}
    if design == "fikse-small" or design == "fikse-large":
        return _international(design, chosen, out, run, phases)
    if chosen.national_proofs:
        raise InputError("only a MACE design has national proofs: drop --national-proofs")
    if design == "countries":
        return _countries(chosen, out, run, phases)
    return (_flock if design == "flock" else _dairy)(chosen, out, run, phases)


def _international(
    design: MaceDesign,
    chosen: SimulationOptions,
    out: FilePath | None,
    run: dict[str, Any],
    phases: Phases,
) -> SimulatedData:
    shape, names = DESIGNS[design].scaled(chosen.scale), (*_MACE_FILES, _NATIONAL_PROOFS)
    cells = (shape.males + shape.dams_of_one + shape.dams_of_several) * (shape.countries + 10)
    output = _prepare(out, names, _BYTES_A_CELL * cells)
    with phases("simulating"):
        simulation = simulate_design(shape, chosen.seed)
        tables = as_tables(simulation)
    if chosen.national_proofs:
        with phases("evaluating", "each country on its own"):
            proof = within_country(simulation.model).round(4)
        tables.append(tables[1].drop("drp").with_columns(proof=proof))
    if output is not None:
        output.write(dict(zip(names, tables, strict=False)), run, phases)
    return SimulatedData(*tables)


def _flock(
    chosen: SimulationOptions, out: FilePath | None, run: dict[str, Any], phases: Phases
) -> SimulatedFlock:
    scheme = Scheme.at(chosen.scale)
    output = _prepare(out, (*_FLOCK_FILES, _MODEL), _BYTES_A_LAMB * scheme.lambs)
    with phases("simulating"):
        pedigree, records, merits = tables = simulate_flock(scheme, chosen.seed)
    variances = {"genetic": GENETIC.tolist(), "residual": RESIDUAL.tolist()}
    if output is not None:
        files: dict[str, Content] = dict(zip(_FLOCK_FILES, tables, strict=True))
        text = model_text(flock_model(*_FLOCK_FILES[:2]), output.folder)
        files[_MODEL] = lambda path: path.write_text(text, encoding="utf-8")
        output.write(files, run | {"true_variances": variances}, phases)
    return SimulatedFlock(pedigree, records, merits, flock_model(pedigree, records), variances)


def _dairy(
    chosen: SimulationOptions, out: FilePath | None, run: dict[str, Any], phases: Phases
) -> SimulatedDairy:
    size, names = dairy.Size.at(chosen.scale), (*_FLOCK_FILES, *_CALF_FILES)
    plink = [stem + end for stem in _PLINK_STEMS for end in (".bed", ".bim", ".fam")]
    output = _prepare(out, (*names, *plink, _MODEL), size.memory)
    with phases("simulating"):
        records, known, calves = dairy.simulate_dairy(size, chosen.seed)
    tables = known.pedigree, records, known.true_merits, calves.pedigree, calves.true_merits
    variances = {"genetic": dairy.GENETIC.tolist(), "residual": dairy.RESIDUAL.tolist()}
    if output is None:
        return SimulatedDairy(*tables, dairy.dairy_model(*tables[:2]), variances)
    files: dict[str, Content] = dict(zip(names, tables, strict=True))
    for stem, (pedigree, calls, _) in zip(_PLINK_STEMS, (known, calves), strict=True):
        genotyped = pedigree.filter(pedigree["animal"].is_in(calls.ids.text("animal").implode()))
        files[f"{stem}.bed"] = partial(write_bed, calls.packed, len(calls.snps))
        files[f"{stem}.bim"] = partial(write_bim, calls.map)
        files[f"{stem}.fam"] = partial(write_fam, genotyped)
    text = model_text(dairy.dairy_model(*names[:2], plink[0]), output.folder)
    files[_MODEL] = lambda path: path.write_text(text, encoding="utf-8")
    output.write(files, run | {"true_variances": variances}, phases)
    model = dairy.dairy_model(*tables[:2], output.folder.absolute() / plink[0])
    return SimulatedDairy(*tables, model, variances)


def _countries(
    chosen: SimulationOptions, out: FilePath | None, run: dict[str, Any], phases: Phases
) -> SimulatedCountries:
    names = {
        code: (f"{code}-pedigree.csv", f"{code}-records.csv", f"{code}.toml")
        for code in countries.CODES
    }
    written = [*(name for own in names.values() for name in own), *_MACE_FILES[2:]]
    output = _prepare(out, written, _BYTES_A_LAMB * countries.animals_at(chosen.scale))
    with phases("simulating"):
        pedigrees, records, *of_all = countries.simulate_countries(chosen.scale, chosen.seed)
    if output is not None:
        files: dict[str, Content] = dict(zip(_MACE_FILES[2:], of_all, strict=True))
        for code, (pedigree, data, model) in names.items():
            text = model_text(countries.national_model(code, pedigree, data), output.folder)
            files |= {pedigree: pedigrees[code], data: records[code]}
            files[model] = partial(Path.write_text, data=text, encoding="utf-8")
        output.write(files, run, phases)
    models = {c: countries.national_model(c, pedigrees[c], records[c]) for c in countries.CODES}
    return SimulatedCountries(models, *of_all)


def _prepare(out: FilePath | None, names: Iterable[str], needed: int) -> Output | None:
    """Check the memory and the folder before any work is done."""
    require_memory(needed, "this simulation", "give a smaller --scale")
    return None if out is None else Output(out, names, record="simulation.json")
