"""The genotypes in REML: a term with the mixing G^-1 - A22^-1 beside the pedigree's.

Among founders G may be singular. Some animals then have a regular part G11 of it, and the merits of
the others are exactly G21 G11^-1 times theirs, so those animals' records become theirs.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from factor.dense import invert_in_place
from factor.memory import require_memory
from factor.relationship.gene_flow import flow_down, parent_matrix
from factor.vectors import LANES
from mace.mixed.equations import selection, zeroing
from mace.mixed.reml.problem import Part, Problem, VaryingTerm
from mace.national.equations import pseudo_records
from mace.national.model import AnimalModel
from mace.national.relationships import GenomicRelationships
from mace.pedigrees.products import gene_shares
from ordering.kernel import Array

_NOTHING_NEW = 1e-9  # of G's diagonal: what the earlier animals leave of an animal's variance


def with_genotypes(problem: Problem, model: AnimalModel, genomic: GenomicRelationships) -> Problem:
    nodes, lineage, width = genomic.nodes, model.lineage, len(model.genetic_covariance)
    require_memory(40 * len(nodes) ** 2, f"REML with G of {len(nodes):,} animals", "genotype fewer")
    if genomic.needs_components:
        basis, g_inverse, regressions = _regular_part(genomic.g())
        problem = _moved_records(problem, model, nodes, basis, regressions)
        nodes, a22_inverse = nodes[basis], np.eye(len(basis))
    else:
        basis, g_inverse = np.arange(len(nodes)), genomic.g_inverse
        a22_inverse = genomic.a22_inverse @ np.eye(len(nodes))
    mixing = g_inverse - a22_inverse
    constant = np.linalg.slogdet(a22_inverse)[1] - np.linalg.slogdet(g_inverse)[1]
    constant *= np.count_nonzero(model.genetic_covariance.diagonal())

    # H is the covariance of the merits less what they have from the groups.
    shares = gene_shares(lineage, nodes).toarray()
    across = -mixing @ shares
    mixing = np.block([[-shares.T @ across, across.T], [across, mixing]])
    members = np.append(np.arange(lineage.n_groups), nodes)
    own = np.tile(np.arange(*problem.parameters.first[-2:]), len(members))
    term = VaryingTerm(
        pseudo_records(model, members, np.ones(len(members))),
        [Part(own, np.ones(len(own)))],
        problem.parameters,
        (mixing + mixing.T) / 2,
    )

    def dropped(given: Callable[[], tuple[Array, float]] = problem.dropped) -> tuple[Array, float]:
        equations, of_covariates = given()
        return equations, of_covariates + float(constant)

    def standard_draws(rng: np.random.Generator) -> dict[int, Array]:
        """Merits with the covariance H, as the pedigree's term and as the new one have them."""
        own = rng.standard_normal((lineage.size, width * LANES))
        merits, sd = own * np.sqrt(lineage.variance)[:, None], np.sqrt(lineage.variance)[:, None]
        merits[: lineage.n_groups] = 0
        flow_down(lineage.sire, lineage.dam, merits)
        excess = np.zeros((len(genomic.nodes), width * LANES))
        excess[basis] = (genomic.draw(rng, width * LANES) - merits[genomic.nodes])[basis]
        added = genomic.regress(excess)
        own += (added - parent_matrix(lineage.sire, lineage.dam) @ added) / sd
        rows = own[model.n_fixed_groups :], (merits + added)[members]
        return {len(problem.terms) - 1 + k: each.reshape(-1, LANES) for k, each in enumerate(rows)}

    terms = [*problem.terms, term]
    return replace(problem, terms=terms, dropped=dropped, standard_draws=standard_draws)


def _regular_part(g: Array) -> tuple[Array, Array, Array]:
    """Its animals, by pivoting; G11^-1; and every animal's regression on them."""
    _, pivots, rank, _ = linalg.lapack.dpstrf(g, tol=_NOTHING_NEW * g.diagonal().max(), lower=True)
    basis = np.sort(pivots[:rank] - 1)
    inverse = invert_in_place(g[np.ix_(basis, basis)])
    return basis, inverse, np.delete(g[:, basis], basis, axis=0) @ inverse


def _moved_records(
    problem: Problem, model: AnimalModel, nodes: Array, basis: Array, regressions: Array
) -> Problem:
    n, others = model.lineage.size, np.delete(nodes, basis)
    kept = zeroing(others, n)
    moved = selection(others, n).T @ sparse.csr_array(regressions) @ selection(nodes[basis], n)
    genetic = sparse.kron(kept + moved, sparse.eye_array(len(model.genetic_covariance)))
    change = sparse.block_diag([sparse.eye_array(model.first_genetic), genetic], format="csr")
    change.eliminate_zeros()
    records, *rest = problem.terms
    records.term = replace(records.term, design=(records.term.design @ change).sorted_indices())
    equations = replace(problem.equations, others=(records.term, *problem.equations.others[1:]))
    return replace(problem, equations=equations, terms=[records, *rest])
