"""Whether G is to be inverted, where the route leaves that open, by the costs of the two ways."""

from dataclasses import replace

from factor.memory import has_room
from mace.national.model import AnimalModel, genetic_of
from mace.national.solving.route import AUTO, PRODUCTS, REGULAR, Route
from mace.relationships.single_step import Genomic

MOST_INVERTED = 8_000  # genotyped animals, whose G takes half a gigabyte
# Costs in flops of a dense inversion. Below the first, the inverse is taken without asking.
_NEGLIGIBLE = 2e10
_FORMING_A_CALL = 0.2  # for each pair of animals
_ROUNDS_WITH_INVERSE, _READING_AN_ENTRY = 100, 30
_ROUNDS_OF_PRODUCTS, _A_CALL = 120, 3.5
_FURTHER_PASSES = 3e5  # for each equation, that the rounds of products take beyond the others


def on_route(model: AnimalModel, route: Route, *, is_sampled: bool = False) -> AnimalModel:
    """With the genetic relationship that the route takes.

    For a model that `is_sampled`, many right-hand sides share the inversion.
    """
    genetic = model.genetic
    if genetic is None or not isinstance(genomic := genetic.relationship, Genomic):
        return model
    if route.form in (REGULAR, PRODUCTS):
        inverts = route.form == REGULAR
    elif is_sampled:
        inverts = can_invert(genomic)
    else:
        inverts = route.form == AUTO and _is_cheaper(genomic, model) and can_invert(genomic)
    relationship = genomic.inverted if inverts else genomic.by_products
    if relationship is genomic:
        return model
    return model.with_effect(replace(genetic, relationship=relationship))


def can_invert(genomic: Genomic) -> bool:
    n = len(genomic.nodes)
    return n <= MOST_INVERTED and has_room(24 * n**2) and genomic.inverted.has_coupling


def _is_cheaper(genomic: Genomic, model: AnimalModel) -> bool:
    n, m = len(genomic.nodes), genomic.g.genotypes.n_snps
    width = genetic_of(model).width
    inverting = n**2 * (n + _FORMING_A_CALL * m + _ROUNDS_WITH_INVERSE * _READING_AN_ENTRY)
    products = _ROUNDS_OF_PRODUCTS * _A_CALL * n * m * width + _FURTHER_PASSES * model.n_equations
    return inverting < _NEGLIGIBLE + products
