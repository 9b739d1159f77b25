"""Sampled prediction error variances of an animal model's random effects, from one set of draws."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from factor.iterative.batches import product
from mace.mixed.block_factor import BlockFactor
from mace.mixed.coupled_block import CoupledBlock, coupled_blocks
from mace.mixed.reliability import (
    Descent,
    DescentTally,
    FixedPart,
    FunctionTally,
    Sampled,
    Tally,
    sample_variances,
)
from mace.mixed.sampling import sampler_for
from mace.national.equations import build_equations, coupling_name, prior_name
from mace.national.model import GENETIC, AnimalModel
from mace.national.results.genotyped import GenotypedTally
from mace.national.results.reliability import Errors, Target, diagonal_blocks, with_reliabilities
from mace.national.solving.solution import ModelSolution
from mace.options.solving import SAMPLES
from mace.pedigrees.products import passed_down
from mace.relationships.additive import Additive, Metafounders
from mace.relationships.single_step import Genomic
from ordering.kernel import Array

_NOISY = 0.024  # a mean standard error of the genotyped animals' reliabilities


class Sampling(NamedTuple):
    samples: int | None  # by default the usual number, or twice as many where they leave much noise
    seed: int
    max_rounds: int


def sampled_errors(
    solution: ModelSolution, model: AnimalModel, targets: Sequence[Target], sampling: Sampling
) -> list[Errors]:
    """`model` is the solution's, with the genomic relationship that is to be sampled."""
    targets = [Target(model.effect(effect.name), functions) for effect, functions in targets]
    equations = solution.form.equations if solution.form.model is model else build_equations(model)
    factor, blocks = BlockFactor(equations), coupled_blocks(equations)
    unseen = equations.terms[equations.implicit].design.indices if equations.implicit else None
    tallies: list[Tally[Sampled]] = []
    for target in targets:
        effect, fixed = target.effect, _fixed_part(solution, target)
        if isinstance(effect.relationship, Additive) and effect.relationship.loadings is None:
            term = equations.terms[prior_name(effect)]
            tallies.append(DescentTally(term, _descent(target), factor, fixed, unseen))
        else:
            block = blocks.get(coupling_name(effect))
            tallies.append(_function_tally(model, target, factor, block, fixed))
    sampler = sampler_for(equations, sampling.max_rounds, blocks)
    genotyped = None
    if equations.implicit:  # it is the genetic effect's, which comes last
        genotyped = GenotypedTally(model, targets[-1], _fixed_part(solution, targets[-1]))
        tallies.append(genotyped)

    def by_target(found: list[Sampled]) -> list[Sampled]:
        return [*found[:-2], genotyped.put_into(*found[-2:])] if genotyped else found

    def are_noisy(found: list[Sampled]) -> bool:
        if sampling.samples or not targets:
            return False
        return _of_genotyped(targets[-1], by_target(found)[-1]) > _NOISY

    samples = sampling.samples or SAMPLES
    found = by_target(sample_variances(sampler, tallies, samples, sampling.seed, are_noisy))
    errors = []
    for sampled, target in zip(found, targets, strict=True):
        if _has_metafounders(target):
            sampled = replace(sampled, merits=sampled.with_fixed)
        errors.append(with_reliabilities(sampled, target))
    return errors


def _of_genotyped(target: Target, found: Sampled) -> float:
    """The mean standard error of their reliabilities, in the function that has the largest."""
    genomic, variances = target.effect.relationship, target.variances(target.effect.covariance)
    if not isinstance(genomic, Genomic):
        return 0.0
    errors = found.without_groups.standard_error[genomic.nodes].mean(axis=0)
    shares = errors[variances > 0] / (variances[variances > 0] * genomic.g.diagonal.mean())
    return float(shares.max(initial=0))


def _has_metafounders(target: Target) -> bool:
    relationship = target.effect.relationship
    return isinstance(relationship, Additive) and isinstance(relationship.pedigree, Metafounders)


def _groups_apart(target: Target) -> int:
    """The groups that no descent can tell, as they have no deviations of their own alone."""
    relationship = target.effect.relationship
    is_apart = relationship.fixed_groups or _has_metafounders(target)
    return relationship.n_groups if is_apart else 0


def _fixed_part(solution: ModelSolution, target: Target) -> FixedPart | None:
    """What those groups and J add to the errors."""
    model, (effect, functions) = solution.model, target
    n_groups, t = _groups_apart(target), model.n_traits
    j = model.j if effect.name == GENETIC else None
    if not n_groups and j is None:
        return None

    def of_batch(x: Array) -> Callable[[int], Array]:
        if solution.constraint:
            solution.constraint.apply(x)
        groups = model.by_unknown(effect, x)[:n_groups]

        def of_function(k: int) -> Array:
            if n_groups:
                added = passed_down(effect.pedigree.lineage, functions[k] @ groups)
            else:
                added = np.zeros((effect.n_levels, x.shape[1]))
            if j is not None:
                added += np.outer(j, functions[k, :t] @ x[model.n_fixed - t : model.n_fixed])
            return added

        return of_function

    return of_batch


def _descent(target: Target) -> Descent:
    """Every node but a fixed group has a row for each coefficient."""
    effect, functions = target
    lineage, skipped = effect.pedigree.lineage, effect.relationship.n_fixed_groups
    apart = _groups_apart(target)
    rows = effect.width * (np.maximum(np.arange(lineage.size + 1), apart) - skipped)
    return Descent(
        sire=lineage.sire,
        dam=lineage.dam,
        first_row=rows[:-1],
        end_row=rows[1:],
        weight=lineage.variance,
        reach=lineage.variance,
        overlap=np.zeros(lineage.size),
        covariance=np.tile(effect.covariance @ functions.T, (lineage.size - skipped, 1)),
        random_groups=lineage.n_groups - apart,
    )


def _function_tally(
    model: AnimalModel,
    target: Target,
    factor: BlockFactor,
    block: CoupledBlock | None,
    fixed: FixedPart | None,
) -> FunctionTally:
    """The rough inverse is that of the effect's block if it has one, and else of its diagonal."""
    effect, loadings = target.effect, target.effect.relationship.loadings
    rough_inverse: Callable[[Array], Array]
    if block:
        rough_inverse = partial(_within, block)
        known = target.variances(block.level_blocks(loadings))
    else:
        pivots = factor.inverse_pivots()
        rough_inverse = partial(product, pivots)
        known = target.variances(diagonal_blocks(model, effect, pivots))
        known = known if loadings is None else loadings.power(2) @ known

    def functions(x: Array) -> Array:
        return target.functions @ model.by_level(effect, x)

    return FunctionTally(rough_inverse, functions, known, fixed)


def _within(block: CoupledBlock, b: Array) -> Array:
    x = np.zeros(b.shape)
    x[block.span] = block.solve(b[block.span])
    return x
