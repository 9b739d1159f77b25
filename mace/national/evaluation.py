"""A run of `mace blup`, from its model file to its results."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import polars as pl

from mace.files.model import ModelFile, genetic_labels, read_model
from mace.files.output import Output, describe, versions
from mace.files.reading import split_options
from mace.genomic.inputs import GenomicInputs, read_genomic
from mace.genomic.relationships import GenomicRelationships
from mace.limits import require_shallow
from mace.national.inputs import Inputs, read_inputs
from mace.national.options import Options
from mace.national.solution import ModelSolution, SingleStep, solve_model
from mace.national.validation import cross_validate
from mace.pedigrees.variances import merit_variance
from mace.phases import Phases, Progress
from ordering.kernel import Array

_TABLES = ("breeding_values", "effects", "pev", "reliability", "marker_effects", "cross_validation")


@dataclass(frozen=True)
class NationalEvaluation:
    """Each table is the CSV file of its name, and `run` is run.json."""

    run: dict[str, Any] = field(repr=False)
    breeding_values: pl.DataFrame
    effects: pl.DataFrame = field(repr=False)
    pev: pl.DataFrame | None = field(default=None, repr=False)
    reliability: pl.DataFrame | None = field(default=None, repr=False)
    marker_effects: pl.DataFrame | None = field(default=None, repr=False)
    cross_validation: pl.DataFrame | None = field(default=None, repr=False)


def blup(
    model: Any, *, out: Any = None, progress: Progress | None = None, **options: Any
) -> NationalEvaluation:
    """Solve an animal model: a TOML file's path, or a dictionary of its keys.

    The options are the flags of `mace blup`, with _ for -. Raises `InputError` for input that
    cannot be used, and `ConvergenceError` if an iterative solver falls short.
    """
    phases, file = Phases(progress), read_model(model)
    chosen, reading = split_options(
        Options, file.reading | {k: v for k, v in options.items() if v or k not in file.reading}
    )
    chosen.check_for(file)
    sources = {"model": model, **file.sources}
    output = None if out is None else Output(out, [f"{t}.csv" for t in _TABLES], sources.values())
    with phases("reading"):
        inputs = read_inputs(file, reading)
        lineage = inputs.model.lineage
        if chosen.reliability:
            require_shallow(inputs.pedigree.parents)
    genomic = single_step = None
    if file.genomic:
        with phases("reading", "the genotypes"):
            genomic = read_genomic(file.genomic, inputs.pedigree, lineage)
        single_step = SingleStep(genomic.relationships, file.genomic.form, file.genomic.j_covariate)
    solution = solve_model(inputs.model, single_step, chosen, phases)

    labels, animals = genetic_labels(file.traits, file.genetic_columns), inputs.pedigree.listed
    results = {"breeding_values": solution.merits[lineage.n_groups + animals]}
    if chosen.reliability:
        with phases("reliabilities"):
            results |= _errors(solution, genomic, lineage.n_groups + animals)
    tables = {
        name: inputs.pedigree.table(animals, labels, values) for name, values in results.items()
    }
    tables["effects"] = _effects(inputs, file, solution)
    if genomic and solution.marker_effects is not None:
        tables["marker_effects"] = _marker_effects(genomic, labels, solution.marker_effects)
    if chosen.cross_validate:
        tables["cross_validation"] = cross_validate(
            inputs.model, solution, single_step, file.traits, chosen, phases
        )
    run = {
        "options": asdict(chosen) | {"tolerance": chosen.iteration.tolerance} | asdict(reading),
        "inputs": describe(sources),
        "versions": versions(),
        "sizes": {
            "animals": len(animals),
            "groups": lineage.n_groups,
            "records": len(inputs.model.observed),
            "traits": inputs.model.n_traits,
            "equations": solution.n_equations,
            "groups_set_to_zero": solution.n_zeroed,
        },
        **({"genomic": genomic.summary} if genomic else {}),
        "seconds": phases.seconds,
        "solver": solution.solved.report,
        "residual": solution.solved.residual,
    }
    if output is not None:
        output.write({f"{name}.csv": table for name, table in tables.items()}, run, phases)
    return NationalEvaluation(run, **tables)


def _errors(
    solution: ModelSolution, genomic: GenomicInputs | None, nodes: Array
) -> dict[str, Array]:
    model, factor, t = solution.model, solution.solved.factor, solution.model.n_traits
    assert factor is not None
    pev = model.by_node(factor.inverse_diagonal())
    of_merits = pev[nodes]  # J is fixed, and has no variance to set its error against
    if solution.j is not None:  # the error of u + Jj
        rows = np.arange(model.n_fixed - t, model.n_fixed)
        columns = factor.solve(np.eye(model.n_equations, t, -rows[0]))
        for k, row in enumerate(rows):
            with_merit = model.by_node(columns[:, k])[:, k]
            pev[:, k] += solution.j * (2 * with_merit + solution.j * columns[row, k])
    own = np.diag(model.genetic_covariance)
    variance = merit_variance(model.lineage, nodes, own, own * (not model.fixed_groups))
    if genomic and isinstance(genomic.relationships, GenomicRelationships):
        variance += np.outer(genomic.relationships.added_variance()[nodes], own)
    variance[:, own == 0] = np.nan
    return {"pev": pev[nodes], "reliability": np.clip(1 - of_merits / variance, 0, 1)}


def _marker_effects(genomic: GenomicInputs, labels: list[str], effects: Array) -> pl.DataFrame:
    assert isinstance(genomic.relationships, GenomicRelationships)
    genotypes = genomic.relationships.genotypes
    snps = pl.DataFrame({"snp": genomic.snps, "frequency": genotypes.frequency})
    return snps.hstack(pl.DataFrame(effects, schema=labels, orient="row")).filter(genotypes.used)


def _effects(inputs: Inputs, file: ModelFile, solution: ModelSolution) -> pl.DataFrame:
    model, n_fixed = solution.model, len(inputs.model.fixed)
    parts = [("fixed", *each, file.traits) for each in inputs.levels[:n_fixed]]
    if solution.j is not None:
        parts.append(("fixed", "J", pl.Series([None], dtype=pl.String), file.traits))
    parts += [("random", *each, file.traits) for each in inputs.levels[n_fixed:]]
    labels = genetic_labels(file.traits, file.genetic_columns)
    parts.append(("group", "group", inputs.pedigree.group_names, labels))
    names = pl.concat(
        pl.DataFrame({"level": levels})
        .join(pl.DataFrame({"trait": columns}), how="cross", maintain_order="left_right")
        .select(pl.lit(kind).alias("kind"), pl.lit(name).alias("effect"), "level", "trait")
        for kind, name, levels, columns in parts
    )
    values = solution.solved.x[: len(names)].copy()
    values[: model.fixed[0].n_levels * model.n_traits] += np.tile(
        inputs.means, model.fixed[0].n_levels
    )
    return names.with_columns(solution=values)
