"""What a national run says of its fixed effects and its fit: errors, tests, means and residuals."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from mace.errors import ConvergenceError, InputError, listed, nearest, warn
from mace.files.model import ModelFile
from mace.inputs.national import Inputs
from mace.limits import MOST_MEANS, require_at_most
from mace.mixed.reml.estimate import Estimate
from mace.national.model import AnimalModel
from mace.national.results.fixed_errors import Variances, fixed_errors, variances_of
from mace.national.results.means import predicted_means
from mace.national.results.wald import MEAN, Test, solves_needed, wald_tests
from mace.national.solving.route import AUTO, PRODUCTS, REGULAR, Route, choose_route
from mace.national.solving.solution import ModelSolution
from mace.national.variances import on_fitted_bases
from mace.options.inference import InferenceOptions
from mace.options.national import Options
from mace.phases import Phases
from mace.reports.national import effect_table, fixed_labels
from ordering.kernel import Array

TABLES = ("fixed_effects", "wald", "means", "fitted")
# Fixed equations x all equations, up to which the former get their errors without reliabilities.
_UNASKED, _WITH_TESTS = 5e6, 1e8
_SOLVES_FOR_A_REPORT = 40


def require_inference(file: ModelFile, asked: InferenceOptions) -> None:
    """Before any data are read."""
    for name in (name for name in asked.means or [] if name not in file.classes):
        choices = f"choose from {listed(file.classes, 12)}" if file.classes else "it has none"
        raise InputError(
            f"--means needs a fixed class of the model, and '{name}' is not one"
            f"{nearest(name, file.classes)}: {choices}"
        )
    if (asked.tests or asked.means) and file.foreign:
        raise InputError("--tests and --means are of the national records alone: remove [foreign]")
    if (asked.tests or asked.means) and not _has_errors(file):
        raise InputError(
            f'--tests and --means cannot go with form = "{file.features.form}": remove form from '
            "[genomic], and give genotypes there in place of any delta"
        )


def require_few_means(inputs: Inputs, asked: InferenceOptions) -> None:
    for name, levels, *_ in (each for each in inputs.named if each.name in (asked.means or [])):
        remedy = "take their solutions from effects.csv"
        require_at_most(len(levels), MOST_MEANS, f"levels of {name} for --means", remedy)


def _has_errors(file: ModelFile) -> bool:
    """The other forms have no equations whose inverse would give them."""
    return file.features.form in (AUTO, REGULAR, PRODUCTS)


def inference_tables(
    file: ModelFile,
    inputs: Inputs,
    solution: ModelSolution,
    route: Route,
    asked: InferenceOptions,
    estimate: Estimate | None,
    phases: Phases,
) -> dict[str, pl.DataFrame]:
    """`inputs.standardised` has the linear model that was solved.

    A fit and a report also get what costs them next to nothing.
    """
    tables, options, model = {}, route.options, solution.model
    is_cheap, work = solution.solved.factor is not None, model.n_fixed * model.n_equations
    is_cheap |= bool(options.report and estimate and not estimate.samples)  # it has had factors
    wants_errors = is_cheap and (estimate or options.report) and work <= _UNASKED
    if options.reliability != "exact" and (wants_errors or (asked.tests and work <= _WITH_TESTS)):
        with phases("standard errors"):
            variances = partial(variances_of, solution, max_rounds=options.max_rounds)
            tables["fixed_effects"] = fixed_table(file, inputs, solution, lambda f, _: variances(f))
    applies = np.array([*file.classes.values(), *file.covariates.values()])
    is_few = len(applies) and not file.foreign and solves_needed(applies) <= _SOLVES_FOR_A_REPORT
    if asked.tests or (options.report and is_cheap and is_few and work <= _UNASKED):
        # Tests that nobody has asked for must not cost the results.
        failures = () if asked.tests else (ConvergenceError, InputError, MemoryError)
        with phases("testing", "the fixed terms"), suppress(*failures):
            tables["wald"] = _wald_table(file, inputs, solution, route, estimate, phases)
    if asked.means:
        with phases("standard errors", "of the means"):
            tables["means"] = _means_table(file, inputs, solution, asked, options.max_rounds)
    return tables


def fixed_table(
    file: ModelFile, inputs: Inputs, solution: ModelSolution, variances: Variances
) -> pl.DataFrame:
    restored = inputs.standardised.restored(solution.solved.x[: solution.model.n_fixed])
    columns = fixed_errors(inputs.standardised, solution, variances, restored)
    labels = fixed_labels(file, solution.model, inputs.named)
    return effect_table(labels, solution=restored, **columns).drop("kind")


def _wald_table(
    file: ModelFile,
    inputs: Inputs,
    solution: ModelSolution,
    route: Route,
    estimate: Estimate | None,
    phases: Phases,
) -> pl.DataFrame:
    solved, features = inputs.standardised, route.features
    model = replace(
        solved.model, fixed=inputs.given.fixed, observed=solved.model.observed + solved.centres
    )
    is_direct = solution.solved.factor is not None
    if estimate and estimate.method == "exact":
        model, is_direct = on_fitted_bases(inputs.given, estimate), True
    else:
        estimate = None
    options = Options(solver="direct" if is_direct else "pcg", max_rounds=route.options.max_rounds)
    route = choose_route(features._replace(form=REGULAR) if is_direct else features, options)
    terms, order = [each.term for each in inputs.named], [*file.classes, *file.covariates]
    rows = [
        (term, file.traits[trait], *after_all, *in_order)
        for term, trait, after_all, in_order in wald_tests(
            model, terms, order, route, estimate, phases.advance
        )
        # A liability's mean only says where its first threshold lies.
        if term != MEAN or file.traits[trait] != file.categorical
    ]
    kinds = dict.fromkeys(Test._fields, pl.Float64) | {"df": pl.Int64}
    schema = dict.fromkeys(["effect", "trait"], pl.String) | kinds
    schema |= {f"{name}_in_order": kind for name, kind in kinds.items()}
    table = pl.DataFrame(rows, schema, orient="row").fill_nan(None)
    if len(lacking := table.filter(pl.col("df") > 0, pl.col("f").is_null())):
        warn(
            f"the tests of {listed(lacking['effect'].unique(maintain_order=True))} rest on a "
            "variance that the data cannot tell, so they are left empty, and those effects' "
            "standard errors mean nothing. That happens where each fixed level has only one pen, "
            "or one level of any other random effect"
        )
    return _without_extremes(table, file, inputs)


def _without_extremes(table: pl.DataFrame, file: ModelFile, inputs: Inputs) -> pl.DataFrame:
    """A test of the levels that are left would lack the strongest evidence."""
    if not (classes := inputs.extremes.classes):
        return table
    warn(
        f"{listed(classes)} has no test in {file.categorical}, as Wald's statistic cannot weigh "
        "the levels with only one category"
    )
    is_kept = ~pl.col("effect").is_in(classes) | (pl.col("trait") != file.categorical)
    return table.with_columns(pl.when(is_kept).then(pl.exclude("effect", "trait")))


def _means_table(
    file: ModelFile, inputs: Inputs, solution: ModelSolution, asked: InferenceOptions, rounds: int
) -> pl.DataFrame:
    given, parts = inputs.given, []
    for name in dict.fromkeys(asked.means or []):
        k = [each.name for each in inputs.named].index(name)
        for trait in np.flatnonzero(inputs.named[k].shown).tolist():
            effect = given.fixed[k]
            found = predicted_means(given, inputs.standardised, solution, effect, trait, rounds)
            names = {"effect": name, "level": inputs.named[k].levels, "trait": file.traits[trait]}
            parts.append(pl.DataFrame(names | found).filter(pl.col("records") > 0).fill_nan(None))
    table = pl.concat(parts)
    if len(lacking := table.filter(pl.col("mean").is_null())):
        warn(
            f"the records do not determine {len(lacking):,} of the means, whose cells are empty: "
            f"{listed(lacking['effect'] + ' ' + lacking['level'], 3)}. That happens where an "
            "interaction has empty cells, or where classes are confounded"
        )
    return table


def fitted_table(file: ModelFile, inputs: Inputs, fitted: Array) -> pl.DataFrame:
    """`fitted` goes by recorded value. The last column has each residual in units of its SD."""
    given = inputs.given
    record, trait = np.nonzero(~np.isnan(given.observed))
    observed = given.observed[record, trait]
    return pl.DataFrame(
        {
            "line": inputs.lines[record],
            "trait": pl.Series(file.traits).gather(trait),
            "observed": observed,
            "fitted": fitted,
            "residual": observed - fitted,
            "scaled": (observed - fitted) / residual_sd(given),
        }
    )


def residual_sd(model: AnimalModel) -> Array:
    """Of each recorded value."""
    record, trait = np.nonzero(~np.isnan(model.observed))
    classes = 0 if model.residual_class is None else model.residual_class[record]
    weight = model.weight[record, trait] if model.weight.ndim > 1 else model.weight[record]
    return np.asarray(np.sqrt(model.residuals[classes, trait, trait] / weight))
