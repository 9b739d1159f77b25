"""What a run makes of its genotypes: the SNPs' effects and their tests, and the predictor."""

from collections.abc import Sequence
from dataclasses import asdict, replace

import numpy as np
import polars as pl

from mace.files.model import ModelFile
from mace.files.predictor import NAME, Predictor
from mace.inputs.metafounders import gamma_table
from mace.inputs.national import Inputs
from mace.national.model import genetic_of
from mace.national.results.markers import (
    MarkerErrors,
    can_be_exact,
    exact_marker_errors,
    genomic_of,
    sampled_marker_errors,
    weights_of,
)
from mace.national.results.sampled import Sampling
from mace.national.solving.inverting import on_route
from mace.national.solving.route import REGULAR, Route, choose_route
from mace.national.solving.solution import ModelSolution, solve_model
from mace.options.national import Options
from mace.pedigrees.products import passed_down
from mace.phases import Phases
from mace.relationships.single_step import Genomic
from mace.reports.national import marker_table, weight_table
from ordering.kernel import Array


def genomic_files(file: ModelFile) -> list[str]:
    """Those that a run of this model may write. A gamma that is given may be its own gamma.csv."""
    tables = ["marker_effects", "genotype_weights", "genotype_checks"]
    if (
        not any(each.relationship.gamma is not None for each in file.random_effects)
        or file.estimates_gamma
    ):
        tables.append("gamma")
    return [*(f"{name}.csv" for name in tables), NAME]


def genomic_tables(
    file: ModelFile, inputs: Inputs, solution: ModelSolution, errors: MarkerErrors | None = None
) -> dict[str, pl.DataFrame]:
    tables, genotyped = {}, inputs.genotyped
    if inputs.gamma:
        tables["gamma"] = gamma_table(inputs.gamma)
    if genotyped and len(genotyped.findings):
        tables["genotype_checks"] = genotyped.findings
    if solution.marker_effects is None and errors is None:
        return tables
    assert file.genetic and genotyped
    g, to_users = genomic_of(solution.model).g, genetic_of(solution.model).coefficients.T
    effects = solution.marker_effects
    effects = (g.marker_effects(weights_of(solution)) if effects is None else effects) @ to_users
    tables["marker_effects"] = marker_table(
        file.genetic, genotyped.snps, genotyped.map, g.genotypes, effects, errors
    )
    if solution.weights is not None:
        ids = inputs.pedigree.ids.gather(genotyped.animals)
        tables["genotype_weights"] = weight_table(file.genetic, ids, solution.weights @ to_users)
    return tables


def marker_errors(inputs: Inputs, solution: ModelSolution, route: Route) -> MarkerErrors:
    """Exact where that is affordable, unless a number of samples was asked for."""
    options, functions = route.options, genetic_of(solution.model).coefficients
    if options.samples or not can_be_exact(solution):
        model = on_route(solution.model, route, is_sampled=True)
        sampling = Sampling(options.samples, options.seed, options.max_rounds)
        return sampled_marker_errors(model, functions, sampling)
    if solution.solved.factor is None:
        direct = choose_route(route.features._replace(form=REGULAR), Options(solver="direct"))
        solution = solve_model(inputs.standardised.model, direct, Phases(None))
    assert solution.solved.factor is not None
    return exact_marker_errors(solution, solution.solved.factor, functions)


def predictor(
    file: ModelFile,
    inputs: Inputs,
    solution: ModelSolution,
    functions: Array,
    points: Sequence[str],
    base: Array,
) -> Predictor:
    """Each of the `functions` of the genetic coefficients is a column of the breeding values.

    A calf's merit is its row of G times the weights, and its row of A22 is its parents' mean.
    """
    assert file.genetic and inputs.genotyped
    model, x, pedigree = solution.model, solution.solved.x, inputs.pedigree
    genetic, genomic, weights = genetic_of(model), genomic_of(model), weights_of(solution)
    g, genotypes, t = genomic.g, genomic.g.genotypes, model.n_traits
    effects = (
        g.marker_effects(weights) if solution.marker_effects is None else solution.marker_effects
    )

    spread = np.zeros((genomic.n_levels, genetic.width))
    spread[g.nodes] = g.polygenic * weights
    polygenic, merits = genomic.pedigree.times(spread), model.by_level(genetic, x)
    if genomic.n_outside:
        polygenic += (of_groups := passed_down(genomic.lineage, merits[: genomic.n_outside]))
        merits = merits - of_groups
    if file.pedigree is not None:
        polygenic += _beyond_genotypes(genomic, merits, genetic.covariance)
    constant = (
        g.constant * weights.sum(axis=0) + (genotypes.imputed - 2 * genotypes.frequency) @ effects
    )
    if model.j is not None:
        constant[:t] += x[model.n_fixed - t : model.n_fixed]

    nodes, lineage = np.arange(genomic.n_levels), genomic.lineage
    informed = np.concatenate([genetic.level.ravel(), lineage.sire, lineage.dam])
    table = pl.DataFrame(
        {
            "id": pl.concat([pedigree.group_names.alias("animal"), pedigree.ids]),
            "is_group": nodes < genomic.n_groups,
            "is_genotyped": np.isin(nodes, g.nodes, kind="table"),
            "is_informed": np.isin(nodes, informed, kind="table"),
        }
    )
    is_named = table["id"].is_not_null().to_numpy()
    is_shown = np.append(file.genetic.shown, np.ones(len(points), dtype=bool))
    to_columns = functions[is_shown].T
    reading = asdict(replace(inputs.reading, columns=inputs.reading.columns_of("pedigree")))
    return Predictor(
        labels=np.array([*file.genetic.labels, *points])[is_shown].tolist(),
        snps=inputs.genotyped.map.with_columns(
            imputed=genotypes.imputed, observed=genotypes.census.mean / 2
        ).filter(genotypes.used),
        effects=effects[genotypes.used] @ to_columns,
        constant=constant @ to_columns - base[is_shown],
        nodes=table.filter(is_named),
        polygenic=polygenic[is_named] @ to_columns,
        settings={
            "has_pedigree": file.pedigree is not None,
            "min_animal_call_rate": inputs.genotyped.section.limits.min_animal_call_rate,
            "reading": {
                key: reading[key] for key in ("columns", "group_prefix", "unknown", "selfing")
            },
        },
    )


def _beyond_genotypes(genomic: Genomic, merits: Array, covariance: Array) -> Array:
    """What an ungenotyped animal passes on to a genotyped calf, of which no SNP's effect knows.

    Its records give it a merit beyond its regression on the genotyped animals. A new run would
    credit that to the alleles that the calf shows it to have, as far as their effects are still
    open. That share is 1 less the reliability of the genotyped animals' own deviations.
    """
    genotyped, g = merits[genomic.nodes], genomic.g
    explained = np.einsum("ij,ij->j", genotyped, g.a22_inverse @ genotyped) / len(genotyped)
    reliability = explained / np.where(covariance.diagonal() > 0, covariance.diagonal(), np.inf)
    beyond = merits - genomic.regress(genotyped)
    return np.asarray(beyond * (1 - (1 - g.blend) * reliability.clip(0, 1)))
