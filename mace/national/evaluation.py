"""A run of `mace blup`, from its model file to its results."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from factor import NotPositiveDefiniteError
from mace.errors import InputError, require_choice, require_stopping
from mace.files.model import genetic_labels, read_model
from mace.files.output import Output, describe, versions
from mace.mixed.solving import MAX_ROUNDS, TOLERANCE, prefers_direct, solve_directly
from mace.national.groups import GroupConstraint
from mace.national.inputs import Inputs, read_inputs
from mace.national.model import build_equations
from mace.national.solvers import solve_iteratively
from mace.pedigrees.variances import merit_variance
from mace.phases import Phases, Progress
from ordering.kernel import Array

SOLVERS = ("auto", "direct", "pcg", "icd", "gauss-seidel")
_TABLES = ("breeding_values", "effects", "pev", "reliability")


@dataclass(frozen=True)
class NationalEvaluation:
    """Each table is the CSV file of its name, and `run` is run.json."""

    run: dict[str, Any] = field(repr=False)
    breeding_values: pl.DataFrame
    effects: pl.DataFrame = field(repr=False)
    pev: pl.DataFrame | None = field(default=None, repr=False)
    reliability: pl.DataFrame | None = field(default=None, repr=False)


def blup(
    model: Any,
    *,
    out: Any = None,
    solver: str = "auto",
    reliability: str | None = None,
    tolerance: float = TOLERANCE,
    max_rounds: int = MAX_ROUNDS,
    relaxation: float | None = None,
    progress: Progress | None = None,
) -> NationalEvaluation:
    """Solve an animal model: a TOML file's path, or a dictionary of its keys.

    Raises `InputError` for input that cannot be used, and `ConvergenceError` if an iterative
    solver falls short.
    """
    _check(solver, reliability, relaxation)
    require_stopping(tolerance, max_rounds)
    options = {"solver": solver, "reliability": reliability, "tolerance": tolerance}
    options |= {"max_rounds": max_rounds, "relaxation": relaxation}
    phases, file = Phases(progress), read_model(model)
    sources = {"model": model, "pedigree": file.pedigree, "data": file.data}
    output = None if out is None else Output(out, [f"{t}.csv" for t in _TABLES], sources.values())
    with phases("reading"):
        inputs = read_inputs(file)
    with phases("building", "the equations"):
        arrays, lineage = inputs.model, inputs.model.lineage
        equations = build_equations(arrays)
        constraint = (
            GroupConstraint(arrays, equations) if arrays.fixed_groups and lineage.n_groups else None
        )

    if solver == "auto":
        solver = "direct" if reliability or prefers_direct(equations) else "pcg"
    if solver != "direct":
        # Iterations converge faster without the constraint, which can be met afterwards.
        solved = solve_iteratively(
            arrays, equations, solver, relaxation, phases, tolerance, max_rounds
        )
    else:
        try:
            constrained = constraint.imposed_on(equations) if constraint else equations
            solved = solve_directly(constrained, phases, precision="double")
        except NotPositiveDefiniteError as error:
            raise InputError(f"{error}; or use --solver pcg") from None
    if constraint:
        constraint.apply(solved.x)

    labels, nodes = (
        genetic_labels(file.traits, file.genetic_columns),
        lineage.n_groups + inputs.pedigree.listed,
    )

    def by_node(values: Array) -> Array:
        return values[arrays.first_genetic :].reshape(lineage.size, len(labels))

    results = {"breeding_values": by_node(solved.x)[nodes]}
    if reliability and solved.factor:
        with phases("reliabilities"):
            results["pev"] = by_node(solved.factor.inverse_diagonal())[nodes]
            own = np.diag(arrays.genetic_covariance)
            variance = merit_variance(lineage, nodes, own, own * (not arrays.fixed_groups))
            results["reliability"] = np.clip(1 - results["pev"] / variance, 0, 1)
    tables = {
        name: inputs.pedigree.table(inputs.pedigree.listed, labels, values)
        for name, values in results.items()
    }
    tables["effects"] = _effects(inputs, file.traits, labels, solved.x)
    run = {
        "options": options,
        "inputs": describe(sources),
        "versions": versions(),
        "sizes": {
            "animals": len(nodes),
            "groups": lineage.n_groups,
            "records": len(arrays.observed),
            "traits": arrays.n_traits,
            "equations": equations.size,
            "groups_set_to_zero": len(constraint.zeroed) if constraint else 0,
        },
        "seconds": phases.seconds,
        "solver": solved.report,
        "residual": solved.residual,
    }
    if output is not None:
        output.write({f"{name}.csv": table for name, table in tables.items()}, run, phases)
    return NationalEvaluation(run, **tables)


def _check(solver: str, reliability: str | None, relaxation: float | None) -> None:
    require_choice("solver", solver, SOLVERS)
    if reliability is not None:
        require_choice("reliability", reliability, ["exact"])
        if solver not in ("auto", "direct"):
            raise InputError("reliabilities need the factor: use --solver direct")
    if relaxation is not None:
        if solver not in ("icd", "gauss-seidel"):
            raise InputError("a relaxation is for --solver icd or gauss-seidel")
        if not 0 < relaxation < 2:
            raise InputError(f"the relaxation must lie between 0 and 2, not {relaxation}")


def _effects(inputs: Inputs, traits: list[str], labels: list[str], solution: Array) -> pl.DataFrame:
    model = inputs.model
    kinds = ["fixed"] * len(model.fixed) + ["random"] * len(model.random) + ["group"]
    parts = [(name, levels, traits) for name, levels in inputs.levels]
    parts.append(("group", inputs.pedigree.group_names, labels))
    names = pl.concat(
        pl.DataFrame({"level": levels})
        .join(pl.DataFrame({"trait": columns}), how="cross", maintain_order="left_right")
        .select(pl.lit(kind).alias("kind"), pl.lit(name).alias("effect"), "level", "trait")
        for kind, (name, levels, columns) in zip(kinds, parts, strict=True)
    )
    values = solution[: len(names)].copy()
    values[: model.fixed[0].n_levels * model.n_traits] += np.tile(
        inputs.means, model.fixed[0].n_levels
    )
    return names.with_columns(solution=values)
