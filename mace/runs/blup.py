"""`mace.blup`: a national evaluation, from its model file to its results."""

from dataclasses import asdict, dataclass
from typing import Any

import polars as pl

from factor.iterative import RULES
from mace.errors import InputError
from mace.files.model import ModelFile, read_model
from mace.files.output import Output, describe, versions
from mace.files.sources import FilePath, Settings
from mace.inputs.genomic import read_genomic
from mace.inputs.national import read_inputs, reading_for
from mace.limits import require_shallow
from mace.national.relationships import GenomicRelationships
from mace.national.reliability import prediction_errors, sampled_errors
from mace.national.solution import solve_model
from mace.national.validation import cross_validate as measure_ability
from mace.options.definition import takes
from mace.options.national import Options, Preconditioner, Reliability, Solver
from mace.options.reading import Codes, Columns, DataReading, Missing
from mace.options.solving import SAMPLES, Rule
from mace.phases import Phases, Progress
from mace.reports.national import ability_table, by_animal, effect_labels, marker_table
from mace.reports.summary import national_summary, sampling_summary
from mace.runs.results import ERROR_TABLES, short_repr

_TABLES = ("breeding_values", "effects", "marker_effects", "cross_validation", *ERROR_TABLES)


@dataclass(frozen=True)
class NationalEvaluation:
    """The results of `blup`. Each table is the CSV file of its name, or None if not asked for.

    Attributes
    ----------
    run : dict
        The record run.json: options, sizes, times and the solver's choices.
    breeding_values : polars.DataFrame
        Every animal's, with a column for each trait and genetic effect.
    effects : polars.DataFrame
        The solutions of the fixed effects, the other random effects and the groups.
    pev, reliability : polars.DataFrame or None
        Each breeding value's prediction error variance, and its reliability.
    pev_se, reliability_se : polars.DataFrame or None
        The standard errors that sampling leaves in those two.
    marker_effects : polars.DataFrame or None
        Each SNP's effects, in the form "marker-effects".
    cross_validation : polars.DataFrame or None
        The predictive ability, by model, trait and fold.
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

    def __repr__(self) -> str:
        return short_repr(self, f"{len(self.breeding_values):,} animals")


@takes(Options, DataReading)
def blup(
    model: Settings,
    *,
    out: FilePath | None = None,
    reliability: Reliability | None = Options.reliability,
    samples: int | None = Options.samples,
    cross_validate: int | None = Options.cross_validate,
    seed: int = Options.seed,
    solver: Solver = Options.solver,
    rule: Rule | None = Options.rule,
    tolerance: float | None = Options.tolerance,
    max_rounds: int = Options.max_rounds,
    preconditioner: Preconditioner = Options.preconditioner,
    absorb: bool = Options.absorb,
    relaxation: float | None = Options.relaxation,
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
    reading = reading_for(file, locals())
    _require_solver_for(file, chosen)
    sources = {"model": model, **file.sources}
    output = None if out is None else Output(out, [f"{t}.csv" for t in _TABLES], sources.values())
    inputs = read_inputs(file, reading, phases)
    pedigree, lineage = inputs.pedigree, inputs.given.lineage
    if reliability:
        require_shallow(pedigree.parents)
    genomic = read_genomic(file.genomic, pedigree, lineage, phases) if file.genomic else None
    single_step = genomic.single_step if genomic else None
    solution = solve_model(inputs.standardised.model, single_step, chosen, phases)

    x, results = solution.solved.x, {"breeding_values": solution.merits(solution.solved.x)}
    sampling = {}
    if reliability == "exact":
        with phases("reliabilities"):
            results |= prediction_errors(solution, single_step)
    elif reliability:
        with phases("reliabilities"):
            errors, count = sampled_errors(
                solution, single_step, samples or SAMPLES, seed, max_rounds
            )
        results |= errors
        sampling = {"sampling": sampling_summary(errors["pev"], errors["pev_se"], count)}
    tables = {name: by_animal(file, pedigree, values) for name, values in results.items()}
    labels = effect_labels(file, solution.form.model, inputs.levels, pedigree, animals=False)
    tables["effects"] = labels.with_columns(solution=inputs.standardised.restored(x[: len(labels)]))
    if genomic and solution.marker_effects is not None:
        relationships = genomic.single_step.relationships
        assert isinstance(relationships, GenomicRelationships) and genomic.snps is not None
        tables["marker_effects"] = marker_table(
            file, genomic.snps, relationships.genotypes, solution.marker_effects
        )
    if cross_validate:
        rows = measure_ability(inputs.given, solution, single_step, chosen, phases)
        tables["cross_validation"] = ability_table(file, rows)
    run = {
        "options": asdict(chosen) | {"tolerance": chosen.iteration.tolerance} | asdict(reading),
        "inputs": describe(sources),
        "versions": versions(),
        "data": national_summary(inputs.given, file.traits, inputs.levels, inputs.left_out),
        "sizes": {
            "animals": len(pedigree.listed),
            "groups": lineage.n_groups,
            "records": len(inputs.given.observed),
            "traits": inputs.given.n_traits,
            "equations": solution.form.size,
            "groups_set_to_zero": len(solution.constraint.zeroed) if solution.constraint else 0,
        },
        **({"genomic": genomic.summary} if genomic else {}),
        **sampling,
        "seconds": phases.seconds,
        "solver": solution.solved.report,
        "residual": solution.solved.residual,
    }
    if output is not None:
        output.write({f"{name}.csv": table for name, table in tables.items()}, run, phases)
    return NationalEvaluation(run, **tables)


def _require_solver_for(file: ModelFile, options: Options) -> None:
    if file.genomic is None:
        return
    if options.solver in ("icd", "gauss-seidel"):
        raise InputError(f"{options.solver} cannot solve a genomic model: use --solver auto")
    needs_factor = options.solver == "direct" or options.reliability == "exact"
    if needs_factor and file.genomic.form != "h-inverse":
        raise InputError('the direct solver and exact reliabilities need form = "h-inverse"')
    if options.reliability and file.genomic.genotypes is None:
        raise InputError("reliabilities of a single-step model need genotypes, in place of delta")
    if file.genomic.form == "unsymmetric" and options.iteration.rule not in RULES:
        raise InputError(f'the rule {options.rule} needs PCG: use form = "marker-effects"')
