"""`mace.validate`: a model's breeding values with and without its recent records."""

from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from mace.errors import InputError, noting_warnings, warn
from mace.files.conditions import Condition
from mace.files.model import ModelFile, read_model
from mace.files.output import Output, describe, versions
from mace.files.records import read_records
from mace.files.sources import AnimalList, FilePath, Settings
from mace.inputs.curves import curve, curve_columns, read_points
from mace.inputs.national import Inputs, read_inputs, reading_for
from mace.inputs.validation import animals_to_compare, cut_records
from mace.limits import require_few_groups
from mace.national.covariates import standardise
from mace.national.model import AnimalModel, genetic_of
from mace.national.regressors import well_conditioned
from mace.national.results.linear_regression import Animals, Comparison, compare
from mace.national.results.validation import model_name
from mace.national.solving.mode import find_mode
from mace.national.solving.route import AUTO, PRODUCTS, REGULAR, Features, choose_route
from mace.national.solving.solution import solve_model
from mace.options.definition import takes
from mace.options.genomic import ValidationOptions
from mace.options.national import Options, Points
from mace.options.reading import Codes, Columns, DataReading, Missing
from mace.phases import Phases, Progress
from mace.relationships.additive import Additive
from mace.reports.validation import PEDIGREE, comparison_tables, doubts
from mace.runs.evaluation import table_files
from mace.runs.reporting import REPORT, report_file
from mace.runs.results import short_repr
from ordering.kernel import Array

_TABLES = ("validation", "trends", "compared")


@dataclass(frozen=True)
class Validation:
    """The results of `validate`. Each table is the CSV file of its name.

    Attributes
    ----------
    run : dict
        The record run.json. Its `doubts` list what speaks against the model.
    validation : polars.DataFrame
        Each statistic with its standard error, by trait and model.
    trends : polars.DataFrame
        The mean breeding values of the two runs, by year of birth or else by generation.
    compared : polars.DataFrame
        The chosen animals' values in the two runs.
    """

    run: dict[str, Any]
    validation: pl.DataFrame
    trends: pl.DataFrame
    compared: pl.DataFrame

    def __repr__(self) -> str:
        return short_repr(self, f"{self.run['sizes']['chosen']:,} animals")


@takes(ValidationOptions, DataReading)
def validate(
    model: Settings,
    cut: str,
    *,
    animals: AnimalList | None = None,
    out: FilePath | None = None,
    at: Points | None = ValidationOptions.at,
    sum_over: Points | None = ValidationOptions.sum_over,
    max_rounds: int = ValidationOptions.max_rounds,
    columns: Columns | None = DataReading.columns,
    group_prefix: str | None = DataReading.group_prefix,
    groups_after: int | None = DataReading.groups_after,
    unknown: Codes | None = DataReading.unknown,
    selfing: bool = DataReading.selfing,
    make_groups: int | None = DataReading.make_groups,
    missing: Missing | None = DataReading.missing,
    progress: Progress | None = None,
) -> Validation:
    """Compare a model's breeding values with and without the recent records, by the LR method.

    Parameters
    ----------
    model : path or dict
        A model as `blup` takes it.
    cut : str
        The recent records, as a condition on a column of the data, such as "year>=2020".
    animals : path, frame or list, optional
        The animals to compare. By default they are those whose records are all cut off, and of
        those the genotyped ones if there are any.
    out : path, optional
        A folder to write the results and their report in.
    {options}

    Returns
    -------
    Validation
        The main result is its `validation`.

    Raises
    ------
    InputError
        If the input cannot be used. What speaks against the model gives an `InputWarning`.
    ConvergenceError
        If the solver falls short of a solution.

    Examples
    --------
    >>> import mace
    >>> flock = mace.simulate("flock", scale=0.1)
    >>> model = flock.model | {"residual": flock.true_variances["residual"]}
    >>> model["genetic"]["covariance"] = flock.true_variances["genetic"]
    >>> mace.validate(model, "year>=2022").validation["statistic"][:3].to_list()
    ['bias', 'dispersion', 'accuracy_ratio']
    """
    chosen, phases, file = ValidationOptions.of(locals()), Phases(progress), read_model(model)
    reading, warnings = reading_for(file, locals()), list[str]()
    condition, options = Condition.of(cut, "--cut"), Options(max_rounds=max_rounds)
    if file.genetic is None or file.features.genetic == "delta":
        raise InputError(
            f"{file.name}: validation tests breeding values, so the model needs [genetic], and any "
            "[genomic] needs genotypes in place of delta"
        )
    if file.foreign:
        raise InputError(
            f"{file.name}: the foreign proofs would tell the partial run what came later: remove "
            "[foreign]"
        )
    choose_route(file.features, options)
    points = read_points(curve_columns([file.genetic]), chosen.at, chosen.sum_over)
    sources = {"model": model, **file.sources, "animals": animals}
    written = [*(f"{name}.csv" for name in _TABLES), REPORT]
    output = None if out is None else Output(out, written, [*sources.values(), *file.read_files])

    with noting_warnings(warnings):
        with phases("reading"):
            records = read_records(file, reading)
        inputs = read_inputs(file, reading, phases, records=records)
        is_cut = cut_records(condition, file, inputs, records)
        among = animals_to_compare(animals, inputs, is_cut)
        given, asked = (
            well_conditioned(inputs.given),
            curve(file.genetic, points, inputs.polynomials),
        )
        genetic, shown = genetic_of(given), file.genetic.shown
        labels = asked.labels or np.array(file.genetic.labels)[shown].tolist()
        functions = (
            asked.weights if points else np.eye(genetic.width)[shown]
        ) @ genetic.coefficients
        found = {
            name: _compare(name, *own, is_cut, functions, among, options, phases)
            for name, own in _models(file, inputs, given).items()
        }
        tables = comparison_tables(found, labels, inputs.pedigree, among)
        sd = np.sqrt(np.einsum("ij,jk,ik->i", functions, genetic.covariance, functions))
        faults = doubts(tables["validation"], next(iter(found)), dict(zip(labels, sd, strict=True)))
        for fault in faults:
            warn(f"the model may be biased: {fault}")
    run = {
        "options": {"cut": cut} | asdict(chosen) | asdict(reading),
        "inputs": describe(sources),
        "versions": versions(),
        "sizes": {
            "records": len(is_cut),
            "cut_records": int(is_cut.sum()),
            "chosen": int(among.chosen.sum()),
            "reference": int(among.reference.sum()),
        },
        "doubts": faults,
        "seconds": phases.seconds,
    }
    if output:
        page = report_file(partial(_page, tables, run, warnings), phases)
        output.write(table_files(tables) | page, run, phases)
    return Validation(run, **tables)


def _models(
    file: ModelFile, inputs: Inputs, given: AnimalModel
) -> dict[str, tuple[AnimalModel, Features]]:
    """The user's comes first. Its rival has fixed groups, which no prior can hold back."""
    features, has_pedigree = file.features, file.pedigree is not None
    if features.form not in (REGULAR, PRODUCTS):  # the others give the same values, and no errors
        features = features._replace(form=AUTO)
    models = {model_name(features, has_pedigree=has_pedigree): (given, features)}
    if features.is_single_step and has_pedigree:
        genetic = genetic_of(given)
        require_few_groups(genetic.relationship.n_groups * genetic.width)
        additive = Additive(inputs.pedigree.lineage(inbreeding=file.inbreeding))
        models[PEDIGREE] = given.with_effect(replace(genetic, relationship=additive)), Features()
    return models


def _compare(
    name: str,
    model: AnimalModel,
    features: Features,
    is_cut: Array,
    functions: Array,
    among: Animals,
    options: Options,
    phases: Phases,
) -> Comparison:
    route, runs = choose_route(features, options), []
    for run, own in (("whole", model), ("partial", model.with_records(~is_cut))):
        with phases("solving", f"the {run} run of the {name} model"):
            given = standardise(own).model, route, Phases(None)
            runs.append(find_mode(*given).solution if own.categories else solve_model(*given))
    with phases("comparing", f"the runs of the {name} model"):
        found = compare(runs[0], runs[1], functions, among, options.max_rounds)
    if count := int(np.isnan(found.partial[among.chosen]).any(axis=1).sum()):
        warn(
            f"{count:,} chosen animals are left out of the comparison under the {name} model, as "
            "the earlier records do not determine their fixed groups"
        )
    return found


def _page(tables: dict[str, pl.DataFrame], run: dict[str, Any], warnings: list[str]) -> str:
    from mace.reports.pages.validation import render

    return render(tables, run, warnings, run["options"]["cut"])
