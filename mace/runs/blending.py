"""A national model's [foreign] proofs: from their file to further records, and a check of them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from mace.errors import InputError, listed, warn
from mace.files.effects import Named
from mace.files.foreign import ForeignProofs
from mace.files.model import ModelFile
from mace.inputs.curves import weights_of
from mace.inputs.national import Inputs
from mace.national.foreign import Proofs, foreign_records, weights_behind, with_foreign
from mace.national.model import AnimalModel, genetic_of
from mace.national.results.daughters import contributions
from mace.national.solving.forms import on_pedigree_alone
from mace.national.solving.route import Features, Route, choose_route
from mace.national.solving.solution import ModelSolution, solve_model
from mace.options.national import Options
from mace.pedigrees.ids import positions
from mace.phases import Phases
from mace.runs.daughters import is_animal_model
from ordering.kernel import Array

_MEAN = "foreign proofs"  # among the fixed effects
_ENOUGH, _SPREAD = 20, 1.5  # bulls, and the ratio of two SDs that tells of another scale


class Blended(NamedTuple):
    inputs: Inputs  # whose model to solve has the further records
    name: str
    proofs: Proofs
    record: dict[str, Any]

    def warn_of_scale(self, solution: ModelSolution, traits: list[str]) -> None:
        """What was sent must resemble the breeding values of the bulls that it is for."""
        proofs, genetic = self.proofs, genetic_of(solution.model)
        values = solution.values(genetic, solution.solved.x)[proofs.node] @ proofs.functions.T
        for k, trait in enumerate(traits):
            sent = (proofs.trait == k) & ~np.isnan(proofs.own_proof)
            if sent.sum() < _ENOUGH or not np.ptp(proofs.proof[sent]):
                continue
            (given, crossed), (_, ours) = np.cov(proofs.proof[sent], values[sent, k])
            if crossed < 0 or not _SPREAD**-2 < given / ours < _SPREAD**2:
                warn(
                    f"the proofs for {trait} in {self.name} do not look like breeding values of "
                    f"this model: their SD is {given**0.5:.3g} against {ours**0.5:.3g}, and the "
                    f"correlation is {crossed / (given * ours) ** 0.5:.2f}. Check their unit and "
                    "sign, and double any transmitting abilities"
                )


def blended(file: ModelFile, inputs: Inputs, route: Route, phases: Phases) -> Blended:
    """`inputs.standardised` has the model that would be solved without them."""
    given, model = inputs.foreign, inputs.standardised.model
    assert given is not None and file.foreign is not None
    lineage, animal = (
        genetic_of(model).pedigree.lineage,
        positions(given.animal, inputs.pedigree.ids),
    )
    known = _known(given, animal, is_selected=file.foreign.sent is None)
    trait, functions = _traits(file, inputs, given)
    none = np.full(len(animal), np.nan)
    own = [none if each is None else each for each in (given.own_proof, given.own_weight)]
    arrays = lineage.n_groups + animal, trait, given.proof, none
    proofs = Proofs(*arrays, own[0], own[1], functions).kept(known)
    with phases("deregressing", "the foreign proofs"):
        whole = weights_behind(lineage, proofs.node, proofs.trait, given.reliability[known])
        proofs = replace(proofs, weight=whole)
        if given.own_proof is None:
            proofs = _as_sent_today(file, inputs, proofs, given.name, route.options)
        elif given.own_reliability is not None:
            sent, weight = ~np.isnan(proofs.own_proof), np.zeros(len(proofs.node))
            reliability = given.own_reliability[known][sent]
            weight[sent] = weights_behind(
                lineage, proofs.node[sent], proofs.trait[sent], reliability
            )
            proofs = replace(proofs, own_weight=weight)
        records = foreign_records(model, proofs, are_proven=file.foreign.sent is not None)
    standardised, place = with_foreign(inputs.standardised, records)
    shown = np.broadcast_to(standardised.model.fixed[place].traits, model.n_traits)
    named = inputs.named.copy()
    named.insert(place, Named(_MEAN, pl.Series([None], dtype=pl.String), shown))
    record = {
        "proofs": len(proofs.node),
        "not_in_the_pedigree": int((~known).sum()),
        "sent": int((~np.isnan(proofs.own_proof)).sum()),
        "with_daughters_abroad": records.n_informative,
    }
    inputs = replace(inputs, standardised=standardised, named=named)
    return Blended(inputs, given.name, proofs, {"foreign": record})


def _known(given: ForeignProofs, animal: Array, *, is_selected: bool) -> Array:
    """A whole international evaluation has many bulls that are nothing to this country."""
    if (animal < 0).all():
        raise InputError(
            f"no animal of {given.name} is in the pedigree: its ids, such as {given.animal[0]}, "
            "must be those of the pedigree"
        )
    if is_selected and len(absent := given.animal.filter(animal < 0).unique(maintain_order=True)):
        warn(
            f"{len(absent):,} animals of {given.name} are not in the pedigree, so their proofs are "
            f"left out: {listed(absent)}"
        )
    return animal >= 0


def _traits(file: ModelFile, inputs: Inputs, given: ForeignProofs) -> tuple[Array, Array]:
    """Each proof's trait of the model, and each trait's function of the genetic unknowns."""
    assert file.genetic is not None
    genetic, t = genetic_of(inputs.standardised.model), len(file.traits)
    labels = given.trait.unique(maintain_order=True)
    functions, traits, regressors = np.zeros((t, genetic.width)), [], []
    for label in labels:
        weights = weights_of(label, file.genetic, inputs.polynomials, f"{given.name} has the trait")
        by_column = weights.reshape(genetic.n_columns, -1, t)
        traits.append(int(by_column.any(axis=(0, 1)).argmax()))
        regressors.append(by_column[0, :, traits[-1]])
        functions[traits[-1]] = weights @ genetic.coefficients
        is_curve = genetic.regressors is not None
        if (
            by_column[1:].any()
            or is_curve != ("@" in label)
            or (regressors[0] != regressors[-1]).any()
        ):
            raise InputError(
                f"{given.name} has the trait '{label}', which cannot be blended: give proofs of an "
                "animal's own merit. In a random regression they must all be of one point or sum, "
                f"such as {file.traits[0]}@dim=5..305"
            )
    if len({*traits}) < len(traits):
        raise InputError(
            f"{given.name} has two names for one trait among {listed(labels)}: use one"
        )
    return np.array(traits)[positions(given.trait, labels)], functions


def _as_sent_today(
    file: ModelFile, inputs: Inputs, proofs: Proofs, name: str, options: Options
) -> Proofs:
    """What the country would send now: its proofs by the pedigree alone, with their weights."""
    if not is_animal_model(file, inputs):
        raise InputError(f"{name} needs own_proof and own_reliability, as this is no animal model")
    model, weight = inputs.standardised.model, np.zeros(len(proofs.node))
    for k in np.unique(proofs.trait):
        own = proofs.trait == k
        weight[own] = contributions(model, proofs.functions[k]).weight[proofs.node[own]]
    # A proof that has far less behind it, as a bull's dam's has, cannot hold that information.
    weight[proofs.weight < np.minimum(weight / 2, 1)] = 0
    if not weight.any():
        return replace(proofs, own_weight=weight)
    warn(
        f"{name} does not say what this country sent, so all of today's records are taken to be "
        "in its proofs. If they are not, add the columns own_proof and own_reliability, and leave "
        "them empty for a bull that was not sent"
    )
    values = _by_pedigree(model, options)[proofs.node]
    own_proof = np.einsum("ij,ij->i", values, proofs.functions[proofs.trait])
    return replace(proofs, own_proof=np.where(weight > 0, own_proof, np.nan), own_weight=weight)


def _by_pedigree(model: AnimalModel, options: Options) -> Array:
    route = choose_route(Features(), Options(max_rounds=options.max_rounds))
    solution = solve_model(on_pedigree_alone(model), route, Phases(None))
    return solution.values(genetic_of(model), solution.solved.x)
