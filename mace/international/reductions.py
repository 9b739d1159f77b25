"""Which merits get an equation: Klei's parametrisation and Fikse's two absorptions."""

from dataclasses import dataclass

import numpy as np

from mace.international.model import Model
from mace.options.international import reduction_names
from mace.pedigrees.lineage import Lineage
from ordering.kernel import Array, kernel


@dataclass(frozen=True)
class Reductions:
    """The reductions in use."""

    klei: bool = False  # equations only where the animal or a descendant has a record
    ms: bool = False  # Mendelian sampling of non-parents into the residual
    dam: bool = False  # dams with one offspring into that offspring's Mendelian sampling
    # His rules as published, which absorb fewer animals:
    fikse_ms: bool = False  # only the non-parents that are proven in one country
    fikse_dam: bool = False  # only the dams whose one offspring is a bull

    @classmethod
    def parse(cls, text: str) -> "Reductions":
        return cls(**{name.replace("-", "_"): True for name in reduction_names(text)})


@dataclass(frozen=True)
class Layout:
    """What the reductions leave, by node.

    An absorbed dam belongs to the *chain* of her first descendant that is not one, its `head`.
    Any other node heads its own chain.
    """

    has_equation: Array  # nodes x countries
    absorbed_bull: Array
    absorbed_dam: Array
    head: Array
    share: Array  # of a node's merit in its head's: 1, 1/2, 1/4, ...


def lay_out(model: Model, reductions: Reductions) -> Layout:
    lineage, records = model.lineage, model.records
    n = lineage.size
    is_animal = np.arange(n) >= lineage.n_groups
    as_sire, as_dam = (np.bincount(p[p >= 0], minlength=n) for p in (lineage.sire, lineage.dam))
    recorded = np.zeros((n, model.n_countries), dtype=bool)
    recorded[records.node, records.country] = True

    proofs = recorded.sum(axis=1)
    non_parent = is_animal & (as_sire + as_dam == 0)
    absorbed_bull = non_parent & (reductions.ms | (reductions.fikse_ms & (proofs == 1)))
    # Sexes need not be given. A bull is an animal that has a proof or is a sire, and is no dam.
    is_bull = ((proofs > 0) | (as_sire > 0)) & (as_dam == 0)
    bull_dam = np.isin(np.arange(n), lineage.dam[is_bull]) if reductions.fikse_dam else False
    single_dam = is_animal & (as_dam == 1) & (as_sire == 0) & (proofs == 0)
    absorbed_dam = lineage.implied | (single_dam & (reductions.dam | bull_dam))

    has_equation = recorded.copy() if reductions.klei else np.ones_like(recorded)
    if reductions.klei:
        _pass_to_ancestors(lineage.sire, lineage.dam, has_equation)
    has_equation[absorbed_bull | absorbed_dam] = False
    return Layout(has_equation, absorbed_bull, absorbed_dam, *_chains(lineage, absorbed_dam))


def _chains(lineage: Lineage, absorbed_dam: Array) -> tuple[Array, Array]:
    head = np.arange(lineage.size)
    offspring = np.flatnonzero((lineage.dam >= 0) & absorbed_dam[lineage.dam])
    head[lineage.dam[offspring]] = offspring
    share = np.where(absorbed_dam, 0.5, 1.0)
    while absorbed_dam[head].any():  # each round doubles the distance covered
        head, share = head[head], share * share[head]
    return head, share


@kernel
def _pass_to_ancestors(sire: Array, dam: Array, informed: Array) -> None:
    for node in range(len(sire) - 1, -1, -1):
        for parent in (sire[node], dam[node]):
            if parent >= 0:
                for country in range(np.uint64(informed.shape[1])):
                    informed[np.uint64(parent), country] |= informed[np.uint64(node), country]
