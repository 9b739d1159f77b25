"""From a national model that has been read to its tables, for `blup` and `reml` alike."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from mace.files.model import ModelFile
from mace.files.output import Content
from mace.files.predictor import NAME as PREDICTOR
from mace.inputs.curves import Curve, Point, curve, with_indexes
from mace.inputs.national import Inputs
from mace.mixed.inverse import Inverse
from mace.mixed.reml.estimate import Estimate
from mace.national.model import genetic_of
from mace.national.regressors import well_conditioned
from mace.national.results.reliability import Errors, Target, wanted_entries
from mace.national.results.validation import cross_validate
from mace.national.solving.forms import Form
from mace.national.solving.inverting import on_route
from mace.national.solving.mode import Mode, find_mode
from mace.national.solving.route import Route
from mace.national.solving.solution import Formulation, ModelSolution, solve_model
from mace.national.solving.start import Start
from mace.options.inference import InferenceOptions
from mace.phases import Phases
from mace.relationships.single_step import Changed
from mace.reports.comparison import Comparison
from mace.reports.national import (
    Evaluated,
    ability_table,
    by_animal,
    effect_table,
    fixed_labels,
    level_table,
)
from mace.reports.summary import legendre_ranges, national_summary
from mace.runs import reliabilities
from mace.runs.blending import blended
from mace.runs.categories import category_results, expected_values
from mace.runs.daughters import Herds, daughter_results
from mace.runs.genomic_results import genomic_tables, marker_errors, predictor
from mace.runs.inference import fitted_table, fixed_table, inference_tables, require_few_means
from mace.runs.publishing import Publishing
from ordering.kernel import Array


def table_files(tables: dict[str, pl.DataFrame]) -> dict[str, Content]:
    return {f"{name}.csv": table for name, table in tables.items() if len(table)}


def result_files(evaluated: Evaluated) -> dict[str, Content]:
    files, make = table_files(evaluated.tables), evaluated.predictor
    return files | ({PREDICTOR: lambda path: make().write(path)} if make else {})


def evaluate(
    file: ModelFile,
    inputs: Inputs,
    points: list[Point],
    route: Route,
    phases: Phases,
    on_bases: Sequence[Array | None] = (),
    *,
    start: Callable[[Form], Start] | None = None,
    keep: Callable[[Evaluated], None] | None = None,
    inference: InferenceOptions = InferenceOptions(),  # noqa: B008 (it cannot be changed)
    estimate: Estimate | None = None,
    publishing: Publishing = Publishing(),  # noqa: B008
    herds: Herds | None = None,
) -> Evaluated:
    """The tables, and what the run's record says of the solution.

    `on_bases` has the random effects' covariances on orthonormal regressors, where digits need it.
    `keep` is given the results so far, before any long sampling. With `herds`, the sires get their
    daughters.
    """
    require_few_means(inputs, inference)
    options, model = route.options, well_conditioned(inputs.standardised.model, on_bases)
    with phases("building", "the equations"):
        model = on_route(model, route)
    inputs = replace(inputs, standardised=replace(inputs.standardised, model=model))
    of_curve = curve(file.genetic, points, inputs.polynomials)
    asked = with_indexes(of_curve, file.indexes, file.genetic, inputs.polynomials)
    named, foreign = inputs.named, blended(file, inputs, route, phases) if file.foreign else None
    if foreign:
        inputs, model = foreign.inputs, foreign.inputs.standardised.model
    targets, wanted = _targets(file, inputs, asked), None
    if options.reliability:
        reliabilities.require_reliabilities(inputs, route)
        wanted = partial(wanted_entries, inputs.standardised, targets)
    tables, of_categories = dict[str, pl.DataFrame](), {}
    if mode := model.categories and find_mode(model, route, phases, start=start, wanted=wanted):
        tables, of_categories["categorical"] = category_results(
            file, inputs, mode, options.max_rounds
        )
        solution = mode.solution  # from here on, the model is the linear one at the mode
        inputs = replace(inputs, standardised=replace(inputs.standardised, model=mode.model))
    else:
        solution = solve_model(model, route, phases, start=start, wanted=wanted)

    base = _base(file, solution, targets, publishing)
    labels = [*(file.genetic.labels if file.genetic else []), *asked.labels]
    further = publishing.record(labels, base) | (foreign.record if foreign else {})
    if foreign:
        foreign.warn_of_scale(solution, file.traits)

    def record_with(errors: list[Errors]) -> dict[str, Any]:
        return _record(file, replace(inputs, named=named), solution, errors, phases) | further

    tables["effects"] = effects_of(file, inputs, solution, solution.solved.x)
    tables |= genomic_tables(file, inputs, solution)
    errors, why_none = list[Errors](), ""
    if keep and (options.reliability == "sampled" or options.marker_tests):
        so_far = tables | _by_level(file, inputs, solution, (targets, []), asked, route, base)
        keep(Evaluated(so_far, record_with([]), [], None, ""))
    if options.reliability or (options.report and targets):
        with phases("reliabilities"):
            if options.reliability == "exact":
                errors, tables["fixed_effects"] = _exact(file, inputs, solution, targets)
            elif options.reliability:
                errors = reliabilities.sampled(solution, targets, route)
            else:
                errors, why_none = reliabilities.for_report(
                    inputs, solution, targets, route, estimate
                )
    tables |= _by_level(file, inputs, solution, (targets, errors), asked, route, base)
    comparison = None
    if publishing.earlier is not None:
        comparison = Comparison.of(publishing.earlier, tables["breeding_values"])
        tables["comparison"] = comparison.table("trait")
    if herds is not None:
        columns = dict(zip(labels, zip(targets[-1].functions, base, strict=True), strict=True))
        with phases("counting", "the daughters"):
            of_sires, its_record = daughter_results(inputs, solution, columns, herds)
        tables, further = tables | of_sires, further | its_record
    if options.cross_validate:
        given, has_pedigree = replace(inputs.given, random=model.random), file.pedigree is not None
        rows = cross_validate(given, solution, route, phases, has_pedigree=has_pedigree)
        tables["cross_validation"] = ability_table(file, rows)
    tables |= inference_tables(file, inputs, solution, route, inference, estimate, phases)
    residuals = (
        _residuals(file, inputs, solution, mode) if inference.fitted or options.report else None
    )
    if residuals is not None and inference.fitted:
        tables["fitted"] = residuals.drop("scaled")
    record, for_calves = record_with(errors) | of_categories, None
    if options.marker_tests:
        with phases("testing", "the SNPs"):
            of_markers = marker_errors(inputs, solution, route)
        tables |= genomic_tables(file, inputs, solution, of_markers)
        record["marker_tests"] = {"samples": of_markers.samples}
    if route.features.genetic == "genotypes":
        functions = targets[-1].functions
        for_calves = partial(predictor, file, inputs, solution, functions, asked.labels, base)
    history = solution.solved.history
    for_report = of_curve.labels, history, why_none
    traits_of = {}
    if file.genetic:
        by_trait = targets[-1].functions.reshape(len(labels), -1, model.n_traits)
        traits_of = dict(zip(labels, np.asarray(by_trait.any(axis=1)), strict=True))
    return Evaluated(tables, record, *for_report, for_calves, residuals, comparison, traits_of)


def _base(
    file: ModelFile, solution: ModelSolution, targets: list[Target], publishing: Publishing
) -> Array:
    """What is taken from each column of the breeding values."""
    if file.genetic is None:
        return np.empty(0)
    effect, functions = targets[-1]
    if publishing.base is None:
        return np.zeros(len(functions))
    values = solution.values(effect, solution.solved.x)[effect.relationship.n_groups :]
    return functions @ publishing.means(values)


def _residuals(
    file: ModelFile, inputs: Inputs, solution: ModelSolution, mode: Mode | None
) -> pl.DataFrame:
    design, present = solution.form.equations.records.design, ~np.isnan(inputs.given.observed)
    fitted = expected_values(inputs, mode) if mode else design @ solution.solved.x
    fitted = fitted[: present.sum()]  # any foreign proofs come after the records
    return fitted_table(file, inputs, fitted + inputs.standardised.centres[np.nonzero(present)[1]])


def effects_of(file: ModelFile, inputs: Inputs, formulation: Formulation, x: Array) -> pl.DataFrame:
    """The table of effects.csv, from a solution."""
    model = formulation.model
    restored = inputs.standardised.restored(x[: model.n_fixed])
    parts = [effect_table(fixed_labels(file, model, inputs.named), solution=restored)]
    for section, levels in zip(file.random_effects, inputs.levels, strict=True):
        effect = model.effect(section.title)
        values = formulation.values(effect, x) @ effect.coefficients.T
        parts.append(level_table(section, levels, solution=values))
    return pl.concat(parts)


def _targets(file: ModelFile, inputs: Inputs, asked: Curve) -> list[Target]:
    """The related effects get reliabilities. Without a genetic effect, the others do too."""
    targets = []
    for section, effect in zip(file.random_effects, inputs.standardised.model.random, strict=True):
        functions = np.eye(effect.width)
        if section is file.genetic:
            functions = np.vstack([functions, asked.weights])
        if effect.n_levels and (section.relationship.kind or file.genetic is None):
            targets.append(Target(effect, functions @ effect.coefficients))
    return targets


def _exact(
    file: ModelFile, inputs: Inputs, solution: ModelSolution, targets: list[Target]
) -> tuple[list[Errors], pl.DataFrame]:
    """The targets' errors, and the table of the fixed effects."""
    assert solution.solved.factor is not None
    inverse = Inverse(solution.solved.factor)
    table = fixed_table(file, inputs, solution, inverse.variances)
    return reliabilities.exact(solution, inverse, targets), table


def _by_level(
    file: ModelFile,
    inputs: Inputs,
    solution: ModelSolution,
    found: tuple[list[Target], list[Errors]],
    asked: Curve,
    route: Route,
    base: Array,
) -> dict[str, pl.DataFrame]:
    """The breeding values with their errors, and the other targets' if they have any errors."""
    targets, errors = found
    titles = [section.title for section in file.random_effects]
    tables, others = {"breeding_values": inputs.pedigree.ids.to_frame()}, []
    for k, (effect, functions) in enumerate(targets):
        place = titles.index(effect.name)
        section, levels = file.random_effects[place], inputs.levels[place]
        values = solution.values(effect, solution.solved.x) @ functions.T
        labels = [*section.labels, *asked.labels]
        columns = reliabilities.by_table(errors[k], levels, labels, route.options) if errors else {}
        if section is file.genetic:
            for name, each in ({"breeding_values": values - base} | columns).items():
                tables[name] = by_animal(section, levels, each, asked.labels)
        elif errors:
            table = level_table(section, levels, solution=values, **columns)
            others.append(table.filter(kind="random").drop("kind"))
    return tables | ({"random_effects": pl.concat(others)} if others else {})


def _record(
    file: ModelFile, inputs: Inputs, solution: ModelSolution, errors: list[Errors], phases: Phases
) -> dict[str, Any]:
    given, pedigree = inputs.given, inputs.pedigree
    names = [*(each.name for each in inputs.named), *(each.name for each in file.random)]
    data = national_summary(given, file.traits, names, inputs.left_out)
    if ranges := legendre_ranges(inputs.polynomials):
        data["legendre_ranges"] = ranges
    record: dict[str, Any] = {"data": data}
    record["sizes"] = {
        "animals": len(pedigree.listed),
        "groups": len(pedigree.group_names),
        "records": len(given.observed),
        "traits": given.n_traits,
        "equations": solution.form.size,
        "groups_set_to_zero": solution.constraint.count if solution.constraint else 0,
    }
    if inputs.genotyped:
        record["genomic"] = {"form": solution.form_name, **inputs.genotyped.summary}
    elif file.genomic and isinstance(changed := genetic_of(given).relationship, Changed):
        record["genomic"] = {"form": file.genomic.form, "genotyped": len(changed.nodes)}
    return record | {
        **reliabilities.record(errors),
        "seconds": phases.seconds,
        "solver": solution.solved.report,
        "residual": solution.solved.residual,
    }
