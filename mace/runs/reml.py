"""`mace.reml`: a national model's covariances, and its breeding values at those estimates."""

from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from mace.errors import ConvergenceError, InputError, noting_warnings
from mace.files.derived import read_formulas
from mace.files.fitted import fitted_model, frame_files, model_files
from mace.files.genotypes.reading import Reader
from mace.files.model import ModelFile, read_model
from mace.files.output import Output, describe, versions
from mace.files.rounds import RoundsFile
from mace.files.sources import AnimalList, FilePath, Settings
from mace.inputs.covariances import beyond_digits, warn_of_lost_digits
from mace.inputs.curves import Point, curve_columns, read_points
from mace.inputs.doubts import check_laplace
from mace.inputs.national import Inputs, read_inputs, reading_for
from mace.inputs.places import read_phenotypic, read_places
from mace.mixed.reml.estimate import Estimate
from mace.national.model import genetic_of, with_covariances
from mace.national.results.phenotypic import offspring_column
from mace.national.solving.route import Route, choose_route
from mace.national.variances import estimate_variances, on_fitted_bases
from mace.options.definition import takes
from mace.options.inference import FormulaOptions, InferenceOptions, Texts
from mace.options.national import ClusterOptions, CurveOptions, Options, Points, ReportOptions
from mace.options.reading import Codes, Columns, DataReading, Missing
from mace.options.reml import Method, RemlOptions
from mace.phases import Phases, Progress
from mace.reports.fit import summary_text
from mace.reports.marks import warn_of_marks, with_few_marks
from mace.reports.national import Evaluated
from mace.reports.ratios import ratio_table, warn_of_population
from mace.reports.variances import (
    covariance_table,
    loading_table,
    named_matrices,
    rows_by_name,
    variance_table,
)
from mace.runs.categories import TABLES as CATEGORY_TABLES
from mace.runs.evaluation import evaluate, result_files
from mace.runs.genomic_results import genomic_files
from mace.runs.inference import TABLES as INFERENCE_TABLES
from mace.runs.inference import require_few_means, require_inference
from mace.runs.publishing import BREEDING_VALUES, Asked, Publishing, read_national
from mace.runs.reporting import REPORT, national_page, report_file, require_folder
from mace.runs.results import ERROR_TABLES, not_converged, short_repr
from mace.runs.shares import genotype_reader

_TABLES = (
    "variances",
    "ratios",
    "breeding_values",
    "effects",
    "marker_effects",
    "genotype_checks",
    "gamma",
    "variance_covariances",
    "factor_loadings",
    "comparison",
    *INFERENCE_TABLES,
    *CATEGORY_TABLES,
)
_FURTHER = ("random_effects", *ERROR_TABLES)  # written, but no part of the result
_MODEL, _START = "model.toml", "start.toml"
_ESTIMATES = "The matrices are estimates by REML. `mace blup` runs this file as it stands."
_NO_ESTIMATES = "REML did not converge. These matrices are only a start for `mace reml`."


@dataclass(frozen=True)
class VarianceComponents:
    """The results of `reml`. Each table is the CSV file of its name.

    Attributes
    ----------
    run : dict
        The record run.json, with the `log_likelihood`, the `aic` and the `rounds`.
    model : dict
        The model with the estimates as its matrices, which `blup` takes as it stands.
    variances : polars.DataFrame
        The variances and covariances, with their standard errors.
    ratios : polars.DataFrame
        The heritabilities, repeatabilities, shares and correlations, with their standard errors.
    breeding_values, effects : polars.DataFrame
        As `blup` gives them for that model.
    marker_effects, genotype_checks, gamma : polars.DataFrame or None
        As `blup` gives them for a model with genotypes.
    variance_covariances : polars.DataFrame
        The sampling covariances of the estimates, as a square table.
    factor_loadings : polars.DataFrame or None
        The loadings and specific variances of the matrices that have factors.
    fixed_effects : polars.DataFrame or None
        Their standard errors, in a small model or with `tests`.
    wald, means, fitted : polars.DataFrame or None
        The tests of the fixed terms, the predicted means, and the records' fitted values.
    thresholds, probabilities : polars.DataFrame or None
        Of a categorical trait: its thresholds, and each animal's chance of each category.
    comparison : polars.DataFrame or None
        How the breeding values agree with those of an earlier run.
    """

    run: dict[str, Any]
    model: dict[str, Any]
    variances: pl.DataFrame
    ratios: pl.DataFrame
    breeding_values: pl.DataFrame
    effects: pl.DataFrame
    marker_effects: pl.DataFrame | None = None
    genotype_checks: pl.DataFrame | None = None
    gamma: pl.DataFrame | None = None
    wald: pl.DataFrame | None = None
    means: pl.DataFrame | None = None
    fitted: pl.DataFrame | None = None
    thresholds: pl.DataFrame | None = None
    probabilities: pl.DataFrame | None = None
    fixed_effects: pl.DataFrame | None = None
    factor_loadings: pl.DataFrame | None = None
    variance_covariances: pl.DataFrame | None = None
    comparison: pl.DataFrame | None = None

    def __repr__(self) -> str:
        return short_repr(self, f"{len(self.variances):,} covariances")

    def summary(self) -> str:
        """The fit as text, with its variances and fixed effects. A notebook shows this."""
        fixed = (
            self.effects.filter(kind="fixed") if self.fixed_effects is None else self.fixed_effects
        )
        return summary_text(
            self.run, self.variances, self.ratios, fixed, self.wald, self.thresholds
        )

    def __str__(self) -> str:
        return self.summary()

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(self.summary())


class _Options(NamedTuple):
    """The options, by their sets."""

    reml: RemlOptions
    inference: InferenceOptions
    formulas: FormulaOptions
    curves: CurveOptions
    reporting: ReportOptions
    reading: DataReading


@takes(
    RemlOptions,
    InferenceOptions,
    FormulaOptions,
    CurveOptions,
    ReportOptions,
    ClusterOptions,
    DataReading,
)
def reml(
    model: Settings,
    *,
    out: FilePath | None = None,
    base: AnimalList | None = None,
    compare: FilePath | None = None,
    method: Method = RemlOptions.method,
    samples: int | None = RemlOptions.samples,
    seed: int = RemlOptions.seed,
    max_rounds: int = RemlOptions.max_rounds,
    tests: bool = InferenceOptions.tests,
    fitted: bool = InferenceOptions.fitted,
    means: Texts | None = InferenceOptions.means,
    derive: Texts | None = FormulaOptions.derive,
    at: Points | None = CurveOptions.at,
    report: bool = ReportOptions.report,
    reliability_without_groups: bool = ReportOptions.reliability_without_groups,
    scheduler: str | None = ClusterOptions.scheduler,
    columns: Columns | None = DataReading.columns,
    group_prefix: str | None = DataReading.group_prefix,
    groups_after: int | None = DataReading.groups_after,
    unknown: Codes | None = DataReading.unknown,
    selfing: bool = DataReading.selfing,
    make_groups: int | None = DataReading.make_groups,
    missing: Missing | None = DataReading.missing,
    progress: Progress | None = None,
) -> VarianceComponents:
    """Estimate a national model's variances and covariances by restricted maximum likelihood.

    Parameters
    ----------
    model : path or dict
        A model as `blup` takes it. Its matrices are starting values, and may be left out.
    out : path, optional
        A folder to write the results in. Each round is kept there, so that a stopped run resumes.
    base : path, frame, list of ids or str, optional
        The animals whose mean breeding value is to be 0, or conditions on the pedigree's columns,
        such as "birth_year=2015,sex=F".
    compare : path, optional
        The folder of an earlier run, to compare the breeding values with.
    {options}

    Returns
    -------
    VarianceComponents
        The main results are its `variances` and `ratios`.

    Raises
    ------
    InputError
        If the input cannot be used. An `InputWarning` names the parameters that the data cannot
        tell apart or do not inform, and the estimates on the boundary.
    ConvergenceError
        If REML has not converged. The folder `out` then has its last values, as start.toml,
        and any earlier results are kept in a subfolder.
    MemoryError
        If the work would not fit.

    Examples
    --------
    >>> import mace
    >>> import polars as pl
    >>> model = {
    ...     "data": pl.DataFrame({"pen": list("aabbcc"), "gain": [1.0, 3.0, 4.0, 6.0, 7.0, 9.0]}),
    ...     "traits": ["gain"],
    ...     "random": [{"column": "pen"}],
    ... }
    >>> mace.reml(model).variances["estimate"].round(2).to_list()
    [8.0, 2.0]
    """
    arguments = dict(locals())
    chosen, curves = RemlOptions.of(arguments), CurveOptions.of(arguments)
    reporting = ReportOptions.of(arguments)
    require_folder(out, report=report)
    with noting_warnings(warnings := list[str]()):
        file = read_model(model, estimating=True)
    inference, formulas = InferenceOptions.of(arguments), FormulaOptions.of(arguments)
    require_inference(file, inference)
    options = _Options(chosen, inference, formulas, curves, reporting, reading_for(file, arguments))
    with genotype_reader(scheduler, file.genomic) as read:
        asked = Asked(base, compare, BREEDING_VALUES)
        return _estimate(model, file, options, asked, out, read, warnings, Phases(progress))


def _estimate(
    model: Settings,
    file: ModelFile,
    options: _Options,
    asked: Asked,
    out: FilePath | None,
    read: Reader,
    warnings: list[str],
    phases: Phases,
) -> VarianceComponents:
    chosen, inference, derived, curves, reporting, reading = options
    points = _read_points(file, curves)
    sources = {"model": model, **file.sources, **asked.sources}
    solving = Options(**asdict(reporting), seed=chosen.seed)
    route = choose_route(file.features, solving, "reml")
    if file.categorical and (chosen.method == "sampled" or chosen.samples):
        raise InputError(
            "a categorical trait's variances are not sampled: drop --method and --samples"
        )
    is_exact = chosen.method == "exact" or file.categorical
    to_estimate = choose_route(file.features, solving, "exact reml") if is_exact else route
    output = journal = None
    if out is not None:
        names = [f"{name}.csv" for name in (*_TABLES, *_FURTHER)]
        names += [_MODEL, _START, REPORT, *genomic_files(file), *frame_files(file).values()]
        output = Output(out, names, [*sources.values(), *file.read_files])
        journal = RoundsFile(out, [*sources.values(), *file.read_files])
    with noting_warnings(warnings):
        inputs = read_inputs(file, reading, phases, read)
        publishing = read_national(asked, file, inputs)
        if file.categorical:
            check_laplace(file, inputs.given)
    matrices = named_matrices(file, inputs.residual_levels)
    formulas = read_formulas(derived.derive or [], rows_by_name(matrices))
    require_few_means(inputs, inference)
    read_places(file, inputs, points, inputs.given)  # before the work, as a point may lie outside
    if file.genetic and (k := offspring_column(genetic_of(inputs.given))):
        first, animal = file.genetic.columns[0], file.genetic.columns[k]
        raise InputError(
            f"{file.name}: the genetic column {first} holds the parents of {animal}, but the "
            f"ratios take the first column for the recorded animal: put {animal} first"
        )

    estimate = estimate_variances(inputs.standardised, to_estimate, chosen, phases, journal)
    estimate, levels = with_few_marks(estimate), inputs.residual_levels
    fitted = fitted_model(file, reading, estimate.matrices, levels, inputs.polynomials)
    run = {
        "options": {key: value for each in options for key, value in asdict(each).items()}
        | asked.options,
        "inputs": describe(sources),
        "versions": versions(),
        **estimate.summary(),
        "seconds": phases.seconds,
    }

    def keep_as_start(comment: str) -> tuple[Path | None, Path | None]:
        """The file, and the folder of any earlier results."""
        if output is None:
            return None, None
        start = output.folder / _START
        return start, output.write_start(model_files(file, fitted, start, [comment]), run, phases)

    if not estimate.converged:
        run |= {"log_likelihood": None, "aic": None}  # no model should be judged by them
        remedy = "simplify the model"
        if not estimate.parameters.is_variance.all():
            remedy += ', or make a matrix "diagonal"'
        raise not_converged(run, estimate.why, *keep_as_start(_NO_ESTIMATES), remedy)

    variances, phenotypic = variance_table(matrices, estimate), read_phenotypic(file, inputs)
    places = read_places(file, inputs, points, on_fitted_bases(inputs.given, estimate))
    ratios = ratio_table(file, matrices, phenotypic, places, estimate, formulas)
    with noting_warnings(warnings):
        run["marked"] = warn_of_marks(matrices, estimate)
        warn_of_population(ratios, phenotypic)
        warn_of_lost_digits(file, estimate)
        try:
            evaluated = _evaluate(
                file, inputs, estimate, points, route, inference, publishing, phases
            )
        except ConvergenceError as error:
            raise _unsolved(error, *keep_as_start(_ESTIMATES)) from None
    tables = {"variances": variances, "ratios": ratios, **evaluated.tables}
    tables["variance_covariances"] = covariance_table(matrices, estimate)
    if (loadings := loading_table(matrices, estimate)) is not None:
        tables["factor_loadings"] = loadings
    run |= evaluated.record
    if output is not None and journal is not None:
        files = model_files(file, fitted, output.folder / _MODEL, [_ESTIMATES])
        files |= result_files(evaluated._replace(tables=tables))
        if reporting.report:
            shown = file, inputs, evaluated, (variances, ratios), run, warnings, estimate
            files |= report_file(partial(national_page, *shown), phases)
        output.write(files, run, phases)
        journal.remove()
    return VarianceComponents(run, fitted, **{n: t for n, t in tables.items() if n in _TABLES})


def _unsolved(
    error: ConvergenceError, start: Path | None, earlier: Path | None
) -> ConvergenceError:
    """The solver's advice names flags that only `mace blup` has."""
    kept = f"They are in {start}" if start else "A folder `out` would keep them in a model file"
    if earlier:
        kept += f", and the folder's earlier results in {earlier}"
    return ConvergenceError(
        f"REML has converged, but the equations could not be solved at its estimates. {kept}. Give "
        f"that file to mace blup, and follow this advice there: {error}"
    )


def _read_points(file: ModelFile, options: CurveOptions) -> list[Point]:
    if not (columns := curve_columns(file.random_effects)) and options.at:
        raise InputError("--at needs a random regression: give [genetic] or [[random]] regressors")
    return read_points(columns, options.at, None)


def _evaluate(
    file: ModelFile,
    inputs: Inputs,
    estimate: Estimate,
    points: list[Point],
    route: Route,
    inference: InferenceOptions,
    publishing: Publishing,
    phases: Phases,
) -> Evaluated:
    """To the last digit as `blup` would, unless the model file cannot hold a matrix."""
    matrices = estimate.matrices
    model = with_covariances(inputs.standardised.model, matrices)
    inputs = replace(
        inputs,
        given=with_covariances(inputs.given, matrices),
        standardised=replace(inputs.standardised, model=model),
    )
    columns = curve_columns([file.genetic])
    genetic = [{name: point[name] for name in columns} for point in points if columns]
    fitted = on_fitted_bases(inputs.given, estimate).random
    pairs = zip(fitted, beyond_digits(file, estimate), strict=True)
    on_bases = [effect.covariance if is_needed else None for effect, is_needed in pairs]
    return evaluate(
        file,
        inputs,
        genetic,
        route,
        phases,
        on_bases,
        inference=inference,
        estimate=estimate,
        publishing=publishing,
    )
