"""`mace.blup`: a national evaluation, from its model file to its results."""

from contextlib import nullcontext
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import polars as pl

from mace.errors import InputError, noting_warnings
from mace.files.model import ModelFile, read_model
from mace.files.output import Output, describe, versions
from mace.files.records import read_records
from mace.files.sources import AnimalList, FilePath, Settings
from mace.inputs.curves import curve_columns, read_points
from mace.inputs.earlier_run import EarlierRun
from mace.inputs.national import Inputs, read_inputs, reading_for
from mace.inputs.places import read_phenotypic, read_places
from mace.national.regressors import well_conditioned
from mace.national.results.phenotypic import offspring_column
from mace.national.solving.route import choose_route
from mace.options.definition import takes
from mace.options.inference import InferenceOptions, Texts
from mace.options.national import (
    ClusterOptions,
    Options,
    Points,
    Preconditioner,
    Reliability,
    Solver,
    StartOptions,
)
from mace.options.reading import Codes, Columns, DataReading, Missing
from mace.options.solving import Rule
from mace.options.submission import DaughterOptions
from mace.phases import Phases, Progress
from mace.reports.national import (
    Evaluated,
)
from mace.reports.ratios import given_ratios
from mace.reports.variances import given_variances, named_matrices
from mace.runs import daughters as of_sires
from mace.runs.categories import TABLES as CATEGORY_TABLES
from mace.runs.evaluation import evaluate, result_files, table_files
from mace.runs.genomic_results import genomic_files
from mace.runs.inference import TABLES as INFERENCE_TABLES
from mace.runs.inference import require_inference
from mace.runs.publishing import BREEDING_VALUES, Asked, read_national
from mace.runs.reporting import REPORT, national_page, report_file, require_folder
from mace.runs.results import ERROR_TABLES, short_repr
from mace.runs.shares import genotype_reader
from mace.runs.unfinished import Unfinished

_TABLES = (
    "breeding_values",
    "effects",
    "random_effects",
    "cross_validation",
    "comparison",
    *of_sires.TABLES,
    *ERROR_TABLES,
    *INFERENCE_TABLES,
    *CATEGORY_TABLES,
)


@dataclass(frozen=True)
class NationalEvaluation:
    """The results of `blup`. Each table is the CSV file of its name, or None if not asked for.

    Attributes
    ----------
    run : dict
        The record run.json: options, sizes, times and the solver's choices.
    breeding_values : polars.DataFrame
        Every animal's, with a column for each trait and genetic effect, and for each point or sum
        of a curve that was asked for. It is empty if the model has no genetic effect.
    effects : polars.DataFrame
        The solutions of the fixed effects, the other random effects and the groups.
    pev, reliability : polars.DataFrame or None
        Each breeding value's prediction error variance, and its reliability.
    pev_se, reliability_se : polars.DataFrame or None
        The standard errors that sampling leaves in those two.
    marker_effects : polars.DataFrame or None
        Each SNP's effects, unless the form is named as "h-inverse" or "unsymmetric". With
        `marker_tests` it has their standard errors and p-values, in any form.
    genotype_checks : polars.DataFrame or None
        Any duplicates, conflicts with a parent, and animals with too few calls.
    gamma : polars.DataFrame or None
        The relationships of the metafounders, if they were estimated.
    genotype_weights : polars.DataFrame or None
        The inverse of G times the genotyped animals' merits, in the forms "auto" and "products".
    cross_validation : polars.DataFrame or None
        The predictive ability, by model, trait and fold.
    fixed_effects : polars.DataFrame or None
        With exact reliabilities or with tests, which fixed effects are estimable, and their
        standard errors.
    random_effects : polars.DataFrame or None
        With reliabilities, those of the related effects beside the genetic one. In a model without
        a genetic effect, those of all random effects.
    wald, means, fitted : polars.DataFrame or None
        The tests of the fixed terms, the predicted means, and the records' fitted values.
    thresholds, probabilities : polars.DataFrame or None
        Of a categorical trait: its thresholds, and each animal's chance of each category.
    daughters, sires_pedigree : polars.DataFrame or None
        Each sire's daughters, herds, daughter yield deviation and effective daughter contribution;
        and those sires' ancestors.
    comparison : polars.DataFrame or None
        How the breeding values agree with those of an earlier run.
    """

    run: dict[str, Any]
    breeding_values: pl.DataFrame
    effects: pl.DataFrame
    pev: pl.DataFrame | None = None
    reliability: pl.DataFrame | None = None
    marker_effects: pl.DataFrame | None = None
    cross_validation: pl.DataFrame | None = None
    pev_se: pl.DataFrame | None = None
    reliability_se: pl.DataFrame | None = None
    fixed_effects: pl.DataFrame | None = None
    random_effects: pl.DataFrame | None = None
    genotype_weights: pl.DataFrame | None = None
    genotype_checks: pl.DataFrame | None = None
    gamma: pl.DataFrame | None = None
    wald: pl.DataFrame | None = None
    means: pl.DataFrame | None = None
    fitted: pl.DataFrame | None = None
    thresholds: pl.DataFrame | None = None
    probabilities: pl.DataFrame | None = None
    daughters: pl.DataFrame | None = None
    sires_pedigree: pl.DataFrame | None = None
    comparison: pl.DataFrame | None = None

    def __repr__(self) -> str:
        return short_repr(self, f"{len(self.breeding_values):,} animals")


@takes(Options, InferenceOptions, DaughterOptions, StartOptions, ClusterOptions, DataReading)
def blup(
    model: Settings,
    *,
    out: FilePath | None = None,
    base: AnimalList | None = None,
    compare: FilePath | None = None,
    reliability: Reliability | None = Options.reliability,
    reliability_without_groups: bool = Options.reliability_without_groups,
    samples: int | None = Options.samples,
    at: Points | None = Options.at,
    sum_over: Points | None = Options.sum_over,
    cross_validate: int | None = Options.cross_validate,
    marker_tests: bool = Options.marker_tests,
    report: bool = Options.report,
    seed: int = Options.seed,
    solver: Solver = Options.solver,
    rule: Rule | None = Options.rule,
    tolerance: float | None = Options.tolerance,
    max_rounds: int = Options.max_rounds,
    preconditioner: Preconditioner = Options.preconditioner,
    absorb: bool = Options.absorb,
    relaxation: float | None = Options.relaxation,
    tests: bool = InferenceOptions.tests,
    fitted: bool = InferenceOptions.fitted,
    means: Texts | None = InferenceOptions.means,
    daughters: bool = DaughterOptions.daughters,
    herd: str | None = DaughterOptions.herd,
    start: FilePath | None = StartOptions.start,
    scheduler: str | None = ClusterOptions.scheduler,
    columns: Columns | None = DataReading.columns,
    group_prefix: str | None = DataReading.group_prefix,
    groups_after: int | None = DataReading.groups_after,
    unknown: Codes | None = DataReading.unknown,
    selfing: bool = DataReading.selfing,
    make_groups: int | None = DataReading.make_groups,
    missing: Missing | None = DataReading.missing,
    progress: Progress | None = None,
) -> NationalEvaluation:
    """Solve a national animal model, with or without genotypes.

    Parameters
    ----------
    model : path or dict
        A model file in TOML, or a dictionary of its keys, which may hold frames in place of paths.
        An option for reading that is set here overrides the model's key of that name.
    out : path, optional
        A folder to write the results in.
    base : path, frame, list of ids or str, optional
        The animals whose mean breeding value is to be 0, or conditions on the pedigree's columns,
        such as "birth_year=2015,sex=F".
    compare : path, optional
        The folder of an earlier run, to compare the breeding values with. For a report it is by
        default the `start`.
    {options}

    Returns
    -------
    NationalEvaluation
        The main result is its `breeding_values`.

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
    >>> import polars as pl
    >>> model = {
    ...     "pedigree": pl.DataFrame({"animal": ["c", "d"], "sire": ["a", "b"], "dam": None}),
    ...     "data": pl.DataFrame({"animal": ["c", "d"], "gain": [5.0, 3.0]}),
    ...     "traits": ["gain"],
    ...     "residual": [[3.0]],
    ...     "genetic": {"columns": ["animal"], "covariance": [[1.0]]},
    ... }
    >>> mace.blup(model).breeding_values["gain"].round(3).to_list()
    [0.25, -0.25, 0.125, -0.125]
    """
    chosen, phases, file = Options.of(locals()), Phases(progress), read_model(model)
    reading, warnings = reading_for(file, locals()), list[str]()
    require_inference(file, inference := InferenceOptions.of(locals()))
    require_folder(out, report=report)
    points = read_points(curve_columns([file.genetic]), chosen.at, chosen.sum_over)
    route = choose_route(file.features, chosen)
    of_sires.require_sires(file, sires := DaughterOptions(daughters, herd))
    if compare is None and report and file.genetic:
        compare = start
    asked = Asked(base, compare, BREEDING_VALUES)
    sources = {"model": model, **file.sources, **asked.sources}
    written = [*(f"{name}.csv" for name in _TABLES), *genomic_files(file), REPORT]
    if start is not None and route.method == "direct":
        raise InputError("--start is for an iteration, and this run factors its equations: drop it")
    earlier = None if start is None else EarlierRun.at(start)
    read_files = [*sources.values(), *file.read_files, *(earlier.files if earlier else [])]
    output = None if out is None else Output(out, written, read_files)
    unfinished = None if out is None else Unfinished(out, written, read_files)
    matched = None

    def record(evaluated: Evaluated, **changed: Any) -> dict[str, Any]:
        options = asdict(chosen) | {"tolerance": chosen.stopping_tolerance} | asdict(reading)
        options |= asdict(inference) | asdict(sires) | asked.options
        return {
            "options": options | changed,
            "inputs": describe(sources | {"start": start}),
            "versions": versions(),
            **({"levels_from_start": matched.found} if matched else {}),
            **evaluated.record,
        }

    def keep(so_far: Evaluated) -> None:
        if unfinished:
            unfinished.write(
                table_files(so_far.tables),
                record(so_far, reliability=None, marker_tests=False),
                phases,
            )

    with genotype_reader(scheduler, file.genomic) as read:
        with noting_warnings(warnings), unfinished or nullcontext():
            with phases("reading"):
                records = read_records(file, reading)
            inputs = read_inputs(file, reading, phases, read, records=records)
            herds = of_sires.read_herds(file, inputs, records, herd) if daughters else None
            del records  # its cells take much memory
            if earlier:
                with phases("reading", "the start"):
                    matched = earlier.matched(file, inputs)
            evaluated = evaluate(
                file,
                inputs,
                points,
                route,
                phases,
                start=matched.start if matched else None,
                keep=keep,
                inference=inference,
                publishing=read_national(asked, file, inputs),
                herds=herds,
            )
        run = record(evaluated)
        if output and unfinished:
            files = result_files(evaluated)
            if report:
                files |= report_file(partial(_page, file, inputs, evaluated, run, warnings), phases)
            output.write(files, run, phases)
            unfinished.remove()
    return NationalEvaluation(run, **evaluated.tables)


def _page(
    file: ModelFile, inputs: Inputs, evaluated: Evaluated, run: dict[str, Any], warnings: list[str]
) -> str:
    given, matrices = inputs.given, named_matrices(file, inputs.residual_levels)
    ratios = None
    if not (given.genetic and offspring_column(given.genetic)):
        model, phenotypic = well_conditioned(given), read_phenotypic(file, inputs)
        places = read_places(file, inputs, [], model)
        ratios = given_ratios(
            file, matrices, phenotypic, places, given.covariances, model.covariances
        )
    variances = given_variances(matrices, given.covariances), ratios
    return national_page(file, inputs, evaluated, variances, run, warnings)
