"""`mace.solve`: a MACE run, from its inputs to its results."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import polars as pl

from factor import NotPositiveDefiniteError
from mace.errors import ConvergenceError, InputError, listed, noting_warnings, or_else, warn
from mace.files.matrices import matrix_market
from mace.files.output import Content, Output, for_spreadsheet, provenance
from mace.files.pedigree import read_animals
from mace.files.sources import AnimalList, FilePath, Source
from mace.inputs.international import Inputs, read_inputs
from mace.international.equations import Equations, build_equations
from mace.international.estimability import Estimable, settled_solution
from mace.international.reductions import Reductions
from mace.limits import is_shallow
from mace.mixed.solving import Solved, prefers_direct, solve_by_pcg, solve_directly
from mace.options.definition import takes
from mace.options.international import (
    BendWeights,
    Edits,
    Groups,
    Options,
    Reduce,
    Reliability,
    Solver,
)
from mace.options.reading import Codes, Columns, DataReading, Missing
from mace.options.solving import Engine, Ordering, Precision
from mace.phases import Phases, Progress
from mace.reports.comparison import Comparison
from mace.reports.conversions import Evidence, conversions, interbull_conversions
from mace.reports.international import Names, effect_tables
from mace.reports.summary import international_summary
from mace.runs.in_batch import InBatch
from mace.runs.proof_errors import ProofErrors
from mace.runs.publishing import Asked, Publishing
from mace.runs.reporting import REPORT, report_file
from mace.runs.results import ERROR_TABLES, short_repr
from ordering.kernel import Array

PROOFS = "international.csv"
_TABLES = ("international", "effects", "estimable", "deregressed", *ERROR_TABLES)
_FOR_PEOPLE = ("common_bulls", "conversions", "interbull_conversions", "correlations", "comparison")
_SOURCES = ("pedigree", "proofs", "parameters", "animals", "trait_info", "residual_correlations")
_EQUATION_FILES = ("equations.mtx", "rhs.mtx", "equations.csv")


@dataclass(frozen=True)
class Evaluation:
    """The results of `solve`. Each table is the CSV file of its name, or None if not asked for.

    Attributes
    ----------
    run : dict
        The record run.json: options, sizes, times and the solver's choices.
    international : polars.DataFrame
        Every animal's proof, with a column a country.
    effects : polars.DataFrame
        The solutions of the countries' means and of the groups.
    estimable, pev, reliability : polars.DataFrame or None
        Laid out as the proofs: whether the records determine each, its prediction error variance,
        and its reliability.
    pev_se, reliability_se : polars.DataFrame or None
        The standard errors that sampling leaves in those two.
    deregressed : polars.DataFrame or None
        The records that national proofs were turned into.
    common_bulls, conversions, correlations : polars.DataFrame or None
        For each pair of countries: the bulls proven in both, the equation that converts proofs,
        and the correlation after bending.
    interbull_conversions : polars.DataFrame or None
        The conversions by Interbull's rule, if the bulls have years of birth.
    comparison : polars.DataFrame or None
        How the bulls' proofs agree with those of an earlier run.
    """

    run: dict[str, Any]
    international: pl.DataFrame
    effects: pl.DataFrame
    estimable: pl.DataFrame | None = None
    pev: pl.DataFrame | None = None
    pev_se: pl.DataFrame | None = None
    reliability: pl.DataFrame | None = None
    deregressed: pl.DataFrame | None = None
    common_bulls: pl.DataFrame | None = None
    conversions: pl.DataFrame | None = None
    correlations: pl.DataFrame | None = None
    reliability_se: pl.DataFrame | None = None
    interbull_conversions: pl.DataFrame | None = None
    comparison: pl.DataFrame | None = None

    def __repr__(self) -> str:
        animals, columns = self.international.shape
        return short_repr(self, f"{animals:,} animals in {columns - 1} countries")


@takes(Options, DataReading)
def solve(
    pedigree: Source,
    proofs: Source,
    parameters: Source,
    *,
    out: FilePath | None = None,
    animals: AnimalList | None = None,
    trait_info: Source | None = None,
    residual_correlations: Source | None = None,
    base: AnimalList | None = None,
    compare: FilePath | None = None,
    groups: Groups = Options.groups,
    group_ridge: float | None = Options.group_ridge,
    inbreeding: bool = Options.inbreeding,
    breed: str | None = Options.breed,
    trait: str | None = Options.trait,
    edits: Edits | None = Options.edits,
    min_daughters: int = Options.min_daughters,
    min_edc: float = Options.min_edc,
    min_herds: int = Options.min_herds,
    deregress: bool = Options.deregress,
    bend: bool = Options.bend,
    bend_weights: BendWeights = Options.bend_weights,
    reduce: Reduce = Options.reduce,
    reliability: Reliability | None = Options.reliability,
    reliability_without_groups: bool = Options.reliability_without_groups,
    samples: int | None = Options.samples,
    conversions_since: int | None = Options.conversions_since,
    report: bool = Options.report,
    save_equations: bool = Options.save_equations,
    solver: Solver = Options.solver,
    ordering: Ordering = Options.ordering,
    engine: Engine = Options.engine,
    precision: Precision = Options.precision,
    tolerance: float = Options.tolerance,
    max_rounds: int = Options.max_rounds,
    seed: int = Options.seed,
    columns: Columns | None = DataReading.columns,
    group_prefix: str | None = DataReading.group_prefix,
    groups_after: int | None = DataReading.groups_after,
    unknown: Codes | None = DataReading.unknown,
    selfing: bool = DataReading.selfing,
    make_groups: int | None = DataReading.make_groups,
    missing: Missing | None = DataReading.missing,
    progress: Progress | None = None,
) -> Evaluation:
    """Give every animal a proof in every country, by MACE.

    Parameters
    ----------
    pedigree : path or frame
        The columns animal, sire and dam, or animal, sire and mgs; or Interbull's file 200. A frame
        may be from polars or pandas.
    proofs : path or frame
        The columns animal, country, edc and drp; or Interbull's file 300.
    parameters : path or frame
        The columns country, sire_sd and h2, and a column of genetic correlations a country.
    out : path, optional
        A folder to write the results in.
    animals : path, frame or list of ids, optional
        Compute reliabilities only for these.
    trait_info : path or frame, optional
        Interbull's file 301, or a table of heritabilities.
    residual_correlations : path or frame, optional
        The correlations of the residuals of traits that come from the same daughters, laid out as
        the genetic ones. Each trait of a country then counts as a country, such as CAN:scs.
    base : path, frame, list of ids or str, optional
        The animals whose mean proof is to be 0, or conditions on the pedigree's columns, such as
        "birth_year=2015,sex=M".
    compare : path, optional
        The folder of an earlier run, to compare the proofs with.
    {options}

    Returns
    -------
    Evaluation
        The proofs are its `international`.

    Raises
    ------
    InputError
        If the input cannot be used. Input that is only doubtful gives an `InputWarning`.
    ConvergenceError
        If the solver falls short of a solution.
    MemoryError
        If the work would not fit.

    Examples
    --------
    >>> import mace
    >>> data = mace.simulate("fikse-small", scale=0.01)
    >>> result = mace.solve(data.pedigree, data.proofs, data.parameters)
    >>> result.international.columns
    ['animal', 'C1', 'C2', 'C3', 'C4', 'C5', 'C6', 'C7']
    """
    return run_solve(dict(locals()), InBatch())


def run_solve(arguments: Mapping[str, Any], batch: InBatch) -> Evaluation:
    """Of the arguments of `solve`, those that have their defaults may be left out."""
    chosen, reading = Options.of(arguments), DataReading.of(arguments)
    out, phases = arguments["out"], Phases(arguments.get("progress"))
    asked = Asked(arguments.get("base"), arguments.get("compare"), PROOFS)
    sources = {role: arguments.get(role) for role in _SOURCES} | asked.sources
    if sources["animals"] is not None and chosen.reliability is None:
        raise InputError("a list of animals limits the reliabilities: add --reliability exact")
    if (chosen.save_equations or chosen.report) and out is None:
        raise InputError("a report and saved equations need a folder: give `out`")
    written = [*(f"{name}.csv" for name in (*_TABLES, *_FOR_PEOPLE)), *_EQUATION_FILES, REPORT]
    output = None if out is None else Output(out, written, sources.values())

    run = provenance(sources, chosen, reading, known=batch.checksums)
    run["options"] |= asked.options
    with noting_warnings(warnings := list[str]()):
        sources = batch.in_place_of(sources)
        is_asked = bool(chosen.reliability)
        inputs = read_inputs(sources, chosen, reading, phases, for_reliabilities=is_asked)
        pedigree, countries = inputs.pedigree, inputs.countries.to_list()
        publishing = asked.read(pedigree, inputs.bulls, countries, sources["pedigree"], reading)
    names, animals = Names(inputs.model, pedigree, inputs.countries), sources["animals"]
    wanted = pedigree.listed if animals is None else read_animals(animals, pedigree)
    with phases("building", "the equations"):
        equations = build_equations(inputs.model, Reductions.parse(chosen.reduce))
    batch.admit(inputs, equations)
    run["data"] = international_summary(names, inputs.national, inputs.left_out)
    run["data"] |= {"trait": inputs.trait} if inputs.trait else {}
    run |= {"sizes": inputs.sizes() | {"equations": equations.size}, "seconds": phases.seconds}
    if chosen.report and not is_asked and is_shallow(pedigree.parents):
        cheap = chosen.solver != "pcg" and not chosen.samples and prefers_direct(equations.mixed)
        chosen = replace(chosen, reliability="fast" if cheap else "sampled")
    solved = _solve(names, equations, chosen, phases)
    run |= {"solver": solved.report, "residual": solved.residual}
    with phases("back-solving"), noting_warnings(warnings):
        means, merits, estimable = settled_solution(equations, solved.x)
        proofs = means + merits
        proofs -= (of_base := _base_means(names, proofs, estimable, publishing))
        tables = {
            "international": names.by_animal(proofs),
            "conversions": conversions(names, proofs),
        }
        tables |= effect_tables(names, means, merits, estimable)
    run |= publishing.record(countries, of_base)
    tables["common_bulls"] = names.by_pair(inputs.common_bulls)
    if inputs.national is not None:
        tables["deregressed"] = names.by_record(inputs.edc)
    if chosen.bend:
        run["bending"] = inputs.bending()
        tables["correlations"] = names.by_pair(inputs.correlations)
    if chosen.reliability:
        # A report goes without the reliabilities that it has added by itself, if they fail.
        optional = () if is_asked else (ConvergenceError, MemoryError)
        errors = ProofErrors(names, equations, solved.factor, estimable, wanted, chosen, phases)
        with phases("reliabilities"), noting_warnings(warnings), suppress(*optional):
            tables |= errors.tables(run)
    reliability = names.of_records(tables["reliability"] if is_asked else None, wanted)
    evidence = Evidence(inputs.herds, reliability, chosen.conversions_since)
    if (by_rule := interbull_conversions(names, proofs, evidence)) is not None:
        tables["interbull_conversions"] = by_rule
    comparison = None
    if publishing.earlier is not None:
        comparison = Comparison.of(publishing.earlier, names.of_proven(tables["international"]))
        tables["comparison"] = comparison.table("country")

    if output is not None:
        files: dict[str, Content] = {
            f"{name}.csv": for_spreadsheet(table) if name in _FOR_PEOPLE else table
            for name, table in tables.items()
        }
        if chosen.report:
            page = partial(_page, names, inputs, tables, comparison, run, warnings)
            files |= report_file(page, phases)
        if chosen.save_equations:
            files |= _equation_files(names, equations)
        output.write(files, run, phases)
    return Evaluation(run, **tables)


def _base_means(names: Names, proofs: Array, estimable: Estimable, publishing: Publishing) -> Array:
    first = names.model.lineage.n_groups
    if (
        names.model.fixed_groups
        and (is_open := publishing.means(~estimable.proofs[first:]) > 0).any()
    ):
        warn(
            f"the records do not determine the proofs of some base animals in "
            f"{listed(names.countries.filter(is_open))}, so the level of all proofs there is "
            "arbitrary: take bulls with records for the base, or random groups"
        )
    return publishing.means(proofs[first:])


def _solve(names: Names, equations: Equations, options: Options, phases: Phases) -> Solved:
    mixed, auto = equations.mixed, options.solver == "auto"
    instead = "use --solver pcg"
    if options.needs_inverse:
        instead += " with --reliability sampled"
    if options.solver == "pcg" or (
        auto and not options.asks_for_factor and not prefers_direct(mixed)
    ):
        try:
            with or_else("use --solver direct"):
                return solve_by_pcg(mixed, phases, options.tolerance, options.max_rounds)
        except ConvergenceError:
            if not auto:
                raise
            instead = ""
    needs_double = options.groups == "fixed" or options.needs_inverse
    precision = "double" if options.precision == "auto" and needs_double else options.precision
    try:
        with or_else(instead):
            return solve_directly(
                mixed, phases, options.ordering, options.engine, precision, options.seed
            )
    except NotPositiveDefiniteError as error:
        effect, name, country = names.of_equations(equations).row(error.equation)
        raise InputError(
            f"the equations are indefinite at {effect} {name or ''} in {country}: look for "
            "extreme weights, and for correlations too near to singular"
        ) from None


def _page(
    names: Names,
    inputs: Inputs,
    tables: dict[str, pl.DataFrame],
    comparison: Comparison | None,
    run: dict[str, Any],
    warnings: list[str],
) -> str:
    from mace.reports.pages.international import Results, render

    given = inputs.parameters, inputs.correlations, inputs.edc, inputs.national
    return render(Results(names, *given, tables, run, comparison), warnings)


def _equation_files(names: Names, equations: Equations) -> dict[str, Content]:
    contents = (
        matrix_market(equations.mixed.matrix),
        matrix_market(equations.mixed.rhs[:, None], symmetric=False),
        names.of_equations(equations).with_row_index("equation", offset=1),
    )
    return dict(zip(_EQUATION_FILES, contents, strict=True))
